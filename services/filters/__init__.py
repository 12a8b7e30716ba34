"""Filters: each is declared once, and is then a process and a command-line verb."""
