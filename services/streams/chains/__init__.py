"""Filters in series, between topics."""
