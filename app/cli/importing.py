"""`import`."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from app.cli.console import progress_bar, say
from app.settings import Settings
from services.errors import Conflict, InvalidInput


@click.command("import")
@click.argument("paths", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--network", required=True, help="Created if it is new.")
@click.option(
    "--stations", type=click.Path(exists=True, dir_okay=False, path_type=Path), help="A table of coordinates."
)
@click.option("--station", help="The code, for a file of one station that does not name it.")
@click.option("--format", help="By default told from the content.")
@click.option("--columns", help="Names in place of the header, such as time,north,east,up; - skips one.")
@click.option("--units", help="m, cm or mm, for a plain table that states none.")
@click.option("--time-format", help="Such as dmy or mdy, for times that can be read in two ways.")
@click.option("--quantity", help="displacement, velocity or other.")
@click.option("--on-conflict", help="replace, keep or error, when an epoch is stored with other values.")
def import_files(paths: tuple[Path, ...], network: str, stations: Path | None, **given: Any) -> int:
    """Store files, or all the files in folders.

    Each file goes in whole or not at all, and a bad one does not stop the rest. Importing again adds nothing.
    """
    from schemas.base import load
    from schemas.networks import ObservationsQuery
    from services.domain import check_network_id
    from services.formats.contract import ReadOptions, UnknownFormat
    from services.formats.source import Source
    from services.ingest import Destination, ingest

    check_network_id(network)
    chosen = load(ObservationsQuery(), {name: value for name, value in given.items() if value is not None})
    options, to = (
        ReadOptions.among(chosen),
        Destination(network, chosen.get("quantity"), chosen["on_conflict"], publish=False),
    )
    files = [(path, options) for path in _files(paths) if not (stations and path.samefile(stations))]
    files += [(stations, ReadOptions(format="stations"))] if stations else []
    database = Settings.from_environment().open_database()

    total, codes, outcomes = Counter[str](), set[str](), Counter[str]()
    with progress_bar("importing") as advance:
        for done, (path, file_options) in enumerate(files, 1):
            try:
                with path.open("rb") as stream:
                    (report,) = ingest(database, [Source(str(path), stream)], file_options, to)
            except (InvalidInput, Conflict, OSError) as error:
                # A folder may hold a licence or a README; a file that was named must be data.
                outcome = "skipped" if isinstance(error, UnknownFormat) and path not in paths else "failed"
                say(f"{'skipped' if outcome == 'skipped' else 'error'}: {error}")
            else:
                outcome, total, codes = "read", total + report.counts, codes | report.stations
                say(f"{path}: {report.format}, {_count(len(report.stations), 'station')}{_fates(report.counts)}")
                for warning in report.warnings:
                    say(f"warning: {path}: {warning}")
            outcomes[outcome] += 1
            advance(done / len(files), "")
    if not outcomes["read"] and not outcomes["failed"]:
        raise InvalidInput(f"found no data files in {', '.join(map(str, paths))}")
    if outcomes["read"]:
        others = "".join(f", {outcomes[outcome]} {outcome}" for outcome in ("skipped", "failed") if outcomes[outcome])
        stored = _count(len(codes), "station") + _fates(total)
        click.echo(f"{network}: {_count(outcomes['read'], 'file')} read{others}; {stored}")
    return int(outcomes["failed"] > 0)


def _files(paths: tuple[Path, ...]) -> Iterator[Path]:
    for path in paths:
        if not path.is_dir():
            yield path
            continue
        for found in sorted(path.rglob("*")):
            if found.is_file() and not any(part.startswith(".") for part in found.relative_to(path).parts):
                yield found


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _fates(counts: Counter[str]) -> str:
    fates = ", ".join(f"{number:,} {fate}" for fate, number in counts.items() if number)
    return f", {_count(counts.total(), 'epoch')} ({fates})" if fates else ""
