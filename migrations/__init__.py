"""Alembic migrations, applied at start by services.store.migrate."""
