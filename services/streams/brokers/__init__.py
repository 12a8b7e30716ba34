"""Kafka and NATS JetStream behind one contract. Only `kafka` and `jetstream` import the extra `brokers`."""
