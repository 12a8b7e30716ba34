"""Finding a signal again, by example."""
