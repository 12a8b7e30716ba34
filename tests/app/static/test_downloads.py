"""What a view gives to download is what it shows, under a name that says what it is."""

import csv
import io

import numpy as np
import pytest
from PIL import Image

from tests.support.browser import accessibility_faults, download, visit

pytestmark = pytest.mark.xdist_group("dashboard")

SHAKING = "2019-07-06T03:20:20Z"


def test_the_clusters_come_as_a_table_and_as_a_picture(page, site):
    result = site.api.run("cluster", series={"network": "quake", "datetime": f"2019-07-06T03:18:40Z/{SHAKING}"})
    visit(page, f"events/clusters?network=quake&t={SHAKING}")
    name, content = download(page, "CSV")
    assert name == "quake_clusters_2019-07-06T032020Z.csv"
    shown = {row["station"]: int(row["cluster"]) for row in csv.DictReader(io.StringIO(content.decode()))}
    assert shown == {member["station"]: member["cluster"] for member in result["steps"][-1]["stations"]}

    name, content = download(page, "Figure")
    assert name == "quake_clusters_2019-07-06T032020Z.png"
    picture = np.array(Image.open(io.BytesIO(content)).convert("RGB")).astype(int)
    is_coloured = np.ptp(picture, axis=2) > 100
    graph, station_map = np.array_split(is_coloured, 2, axis=1)
    assert graph.sum() > 1000 and station_map.sum() > 1000
    assert accessibility_faults(page) == {}
