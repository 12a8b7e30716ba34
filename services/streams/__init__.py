"""Live data: sources, chains and sinks, the worker that runs them, and subscriptions to topics."""
