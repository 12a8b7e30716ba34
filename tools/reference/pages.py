"""Every generated page, and which of the committed ones are stale."""

from pathlib import Path

from tools.reference import filters, flows, routes
from tools.reference.operations import declared_operations

FOLDER = Path(__file__).parents[2] / "docs" / "reference"

_NOTICE = "<!-- `make docs` writes this page. To change it, change the declarations. -->"


def generate() -> dict[str, str]:
    """By file name."""
    operations = declared_operations()
    pages = {"routes": routes.blocks(operations), "filters": filters.blocks(), "flows": flows.blocks(operations)}
    return {f"{name}.md": "\n\n".join([_NOTICE, *blocks]) + "\n" for name, blocks in pages.items()}


def stale(pages: dict[str, str]) -> list[str]:
    committed = {path.name: path.read_text(encoding="utf-8") for path in FOLDER.glob("*.md")}
    return sorted(name for name in pages | committed if pages.get(name) != committed.get(name))
