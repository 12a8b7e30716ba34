"""Where live epochs come from."""
