"""Tables and queries: the only place with SQL. Every query runs in a `Transaction` that the caller opens."""
