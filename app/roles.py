"""Roles, each of which includes those before it."""

ROLES = ("read", "compute", "write", "admin")
