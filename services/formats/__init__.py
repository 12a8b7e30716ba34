"""File formats: bytes in, domain types out."""
