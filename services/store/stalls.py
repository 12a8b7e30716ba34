"""Freeing what a stalled process has locked. Its lease may have run out, but its rows would stay locked for good."""

import sqlalchemy as sa

from services.store.database import APPLICATION, Transaction, is_postgresql

# idle_in_transaction_session_timeout would miss one that stalls in the middle of a COPY or of a batch of statements.
_END = sa.text(
    """
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE datname = current_database() AND usename = current_user AND application_name = :application
        AND backend_xid IS NOT NULL AND wait_event_type = 'Client'
        AND state_change < clock_timestamp() - make_interval(secs => :seconds)
    """
)


def end_stalled(transaction: Transaction, seconds: float) -> int:
    """Roll back our own transactions that have written, and whose process has been silent for so long."""
    if not is_postgresql(transaction):
        return 0
    return sum(transaction.scalars(_END, {"application": APPLICATION, "seconds": seconds}))
