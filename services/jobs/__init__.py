"""Running filters: planning a request, executing it, and the worker that takes it from the queue."""
