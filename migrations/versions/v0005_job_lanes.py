"""Jobs that have proved long, the request that made a job, and an index for their expiry."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.add_column("jobs", sa.Column("is_long", sa.Boolean, nullable=False, server_default=sa.false()))
    op.add_column("jobs", sa.Column("request_id", sa.Text))
    op.create_index("ix_jobs_finished", "jobs", ["finished"])
