// The map's caption, which names and downloads its motion, or else its stations as the theme shows them.

import { csvFile, jsonFile } from "../../core/files.js";
import { hasPlace } from "../../data/features.js";
import { Caption, frameOf } from "../../widgets/caption.js";

export class MapCaption {
  #shown = { stations: [], looks: [], picture: {} };
  #frame = null;

  /** `figure()` returns the elements of the figure. */
  constructor(page, themeTitle, figure) {
    this.network = page.network;
    this.themeTitle = themeTitle;
    const data = [
      { label: "CSV", extension: "csv", make: () => this.#csv() },
      { label: "GeoJSON", extension: "geojson", make: () => this.#geoJson() },
    ];
    this.caption = new Caption(page, { data, figure });
    this.element = this.caption.element;
  }

  /** `looks` are in the order of `stations`, and `picture` is that of the motion. */
  show({ time, stations, looks, picture }) {
    if (stations !== this.#shown.stations) this.#frame = frameOf(stations);
    this.#shown = { stations, looks, picture };
    const ofTheme = {
      subject: this.themeTitle,
      period: [time, time],
      frame: this.#frame,
      units: this.network.unit.name,
    };
    this.caption.show({ ...ofTheme, ...picture.caption });
  }

  get #table() {
    const { stations, looks, picture } = this.#shown;
    if (picture.table) return picture.table;
    const rows = stations.map(({ station, longitude, latitude }, index) => {
      return [station, longitude, latitude, looks[index].text?.() ?? null];
    });
    return { headings: ["station", "longitude", "latitude", "shown_as"], rows };
  }

  #csv() {
    const { headings, rows } = this.#table;
    return csvFile(headings, rows);
  }

  #geoJson() {
    const { headings, rows } = this.#table;
    const points = rows.map((cells) => {
      const entry = Object.fromEntries(headings.map((heading, index) => [heading, cells[index]]));
      const { longitude, latitude, ...properties } = entry;
      const geometry = hasPlace(entry) ? { type: "Point", coordinates: [longitude, latitude] } : null;
      return { type: "Feature", geometry, properties };
    });
    return jsonFile({ type: "FeatureCollection", features: [...(this.#shown.picture.features ?? []), ...points] });
  }
}
