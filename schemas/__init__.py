"""One declaration gives validation, OpenAPI and the OGC process description; beside it stands how results are written."""
