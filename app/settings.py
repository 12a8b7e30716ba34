"""Settings, each from the environment variable GROUNDSTATE_<NAME>."""

import os
import re
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from services.errors import InvalidInput, Unavailable
from services.outbound import HostList
from services.streams.policy import Policy

if TYPE_CHECKING:
    from services.filters.context import Limits
    from services.store.database import Database

# Its host goes into a Content-Security-Policy.
_TILE_URL = re.compile(r"https?://(\{s\}\.)?[A-Za-z0-9.-]+(:[0-9]+)?/(?=.*\{z\})(?=.*\{x\})(?=.*\{-?y\})\S+")


def _default_home() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or "~/.local/share") / "groundstate"


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Settings:
    home: Path = field(default_factory=_default_home)
    database_url: str = ""
    public_url: str = ""
    proxies: int = 0
    workers: int = 2
    stream_workers: int = 1
    cores: int = field(default_factory=_cores)
    web_threads: int = 64
    max_streams: int = 1000
    lease_seconds: float = 15.0
    pickup_seconds: float = 30.0
    max_upload_mb: int = 2048
    max_unpacked_mb: int = 4096
    max_archive_depth: int = 4
    max_whole_file_mb: int = 256
    max_json_mb: int = 128
    max_answer_epochs: int = 50_000_000
    max_job_epochs: int = 10_000_000
    max_result_mb: int = 512
    topic_hours: float = 168.0
    topic_mb: int = 1024
    allowed_hosts: str = ""
    cors_origins: str = ""
    ngl_url: str = "https://geodesy.unr.edu"
    tile_url: str = ""
    tile_attribution: str = ""

    @classmethod
    def from_environment(cls) -> "Settings":
        given: dict[str, Any] = {}
        for setting in fields(cls):
            variable, convert = f"GROUNDSTATE_{setting.name.upper()}", setting.type
            if text := os.environ.get(variable):
                assert callable(convert)
                try:
                    given[setting.name] = value = convert(text)
                    may_be_zero = setting.name in ("proxies", "workers", "stream_workers")
                    if isinstance(value, int | float) and not (value > 0 or (may_be_zero and value == 0)):
                        raise ValueError(text)
                except ValueError:
                    kind = "whole number" if convert is int else "number"
                    raise InvalidInput(f"{variable} must be a positive {kind}, not {text!r}") from None
        if not given.get("public_url", "http://").startswith(("http://", "https://")):
            raise InvalidInput("GROUNDSTATE_PUBLIC_URL must begin with http:// or https://")
        if "tile_url" in given and not _TILE_URL.fullmatch(given["tile_url"]):
            raise InvalidInput("GROUNDSTATE_TILE_URL must be like https://tiles.example.org/{z}/{x}/{y}.png")
        HostList.parse(given.get("allowed_hosts", ""))
        return cls(**given)

    def job_limits(self) -> "Limits":
        from services.filters.context import Limits

        return Limits(self.max_job_epochs, self.max_result_mb << 20)

    def stream_policy(self) -> Policy:
        return Policy(
            self.home.expanduser() / "cache",
            self.ngl_url,
            HostList.parse(self.allowed_hosts),
            self.lease_seconds,
            self.topic_hours * 3600,
            self.topic_mb << 20,
            self.max_upload_mb << 20,
        )

    def open_database(self, *, migrate: bool = True) -> "Database":
        from services.store.database import Database
        from services.store.migrate import upgrade

        url = self.database_url
        if not url:
            home = self.home.expanduser().absolute()
            try:
                home.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise Unavailable(f"cannot create {home} ({error.strerror}); set GROUNDSTATE_HOME") from None
        database = Database(url or home / "groundstate.db")
        if migrate:
            upgrade(database)
        return database
