"""What the operator has set for live data."""

from dataclasses import dataclass
from pathlib import Path

from services.outbound import HostList


@dataclass(frozen=True)
class Policy:
    cache: Path
    ngl_url: str
    hosts: HostList
    lease_seconds: float
    keep_seconds: float
    keep_bytes: int
    most_download_bytes: int
