"""One declaration gives validation, OpenAPI and the OGC process description, of inputs and results."""
