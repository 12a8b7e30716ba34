"""Where messages go: webhooks and brokers."""
