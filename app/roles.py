"""Roles, each of which includes those before it."""

ROLES = ("read", "compute", "write", "admin")
ANYONE = "anyone"  # below them all: for what tells nothing of the data
