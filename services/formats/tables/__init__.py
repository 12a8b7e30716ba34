"""Delimited text, and plain tables as people save them."""
