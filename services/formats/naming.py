"""Reads a station's code, its component and its reference frame from the names that the archives give their files."""

import re
from functools import lru_cache

from services.core.errors import InvalidInput
from services.formats.contract import ReadOptions
from services.formats.source import Source

# Anything looser than the archives' own patterns could give two stations' files the same code.
_ARCHIVE_NAMES = (
    r"(?:position\.)?([A-Z0-9]{4})(?:\.[A-Za-z][\w.]*|neu\d*)",
    r"([a-z0-9]{4})(?:Clean|Raw|Filter)[A-Za-z]*",
    r"([a-z0-9]{4})_\d+hz\.[\w.]+",
)
_PLATES = "NA|PA|EU|AU|AF|SA|AN|CA|IN|OK|AR|NZ|SO"
_FRAME = rf"(?i)[._]((?:NAM|IG[Sb]|NA|ANT|PAC|SNF)\d\d|ITRF\d{{2,4}}|(?-i:{_PLATES})(?=\.tenv))[. ]"
_COMPONENTS = {"east": "east|lon|e|0", "north": "north|lat|n|1", "up": "up|rad|ver|vertical|u|z|2"}


def station_of(source: Source, options: ReadOptions, stem: str | None = None) -> str:
    """Return the station of a file that does not hold its code: the user's, or else one from the file's name.

    `stem` is the part of the name to go by, if that is not all before the extension.
    """
    if options.station:
        return options.station
    if source.file_name is None:
        raise InvalidInput(f"{source.name} does not say which station it is of; set `station`")
    stem = stem or source.file_name.rsplit(".", 1)[0]
    matches = (re.fullmatch(pattern, stem) for pattern in _ARCHIVE_NAMES)
    code = next((match[1].upper() for match in matches if match), stem)
    source.name_stands_for_code = not re.fullmatch(r"[A-Z0-9]{4}", code)
    return code


def codes_to_use(source: Source, codes: tuple[str, ...], options: ReadOptions) -> tuple[str, ...]:
    """Return the codes to use for those that a file holds: the user's, or else one spelling throughout the file."""
    if options.station and len(codes) > 1:
        raise InvalidInput(f"{source.name} holds several stations, so `station` cannot name it; leave that out")
    if options.station:
        return (options.station,)
    if not source.codes_by_casefold:
        first_spellings, respelled = _first_spellings(codes)
        source.codes_by_casefold = dict(first_spellings)
        return respelled
    return tuple(source.codes_by_casefold.setdefault(code.casefold(), code) for code in codes)


@lru_cache(maxsize=4)  # a live network posts the same codes each second
def _first_spellings(codes: tuple[str, ...]) -> tuple[dict[str, str], tuple[str, ...]]:
    """Return the first spelling of each code by its casefolded form, and the codes in those spellings."""
    spellings: dict[str, str] = {}
    respelled = tuple(spellings.setdefault(code.casefold(), code) for code in codes)
    return spellings, respelled


def component_of(name: str | None) -> tuple[str | None, str | None]:
    """Return the component in a name such as 7ODM.lat, QUEM_east.mom or TPW2e.csv, and the part before it."""
    for component, words in _COMPONENTS.items():
        patterns = (rf"(?i)(.+?)[._-](?:{words})(?:\.[a-z]{{3}})?", rf"([A-Z0-9]{{4}}){component[0]}\.[a-z]{{3}}")
        for pattern in patterns:
            match = re.fullmatch(pattern, name or "")
            if match:
                return component, match[1]
    return None, None


def frame_of(source: Source) -> str | None:
    """Return the reference frame in a name such as P223.cwu.igs14.csv or TPW2.NA.tenv3."""
    match = re.search(_FRAME, source.file_name or "")
    return match[1].upper() if match else None
