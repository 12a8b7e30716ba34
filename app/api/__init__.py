"""One blueprint for each API."""
