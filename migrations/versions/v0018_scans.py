"""Adds the record of what each detector has gone through in a network."""

import sqlalchemy as sa
from alembic import op

from migrations.versions.v0001_first_schema import INSTANT, NAME

revision = "0018"
down_revision = "0017"


def upgrade() -> None:
    op.create_table(
        "scans",
        sa.Column("network", NAME, nullable=False),
        sa.Column("process", NAME, nullable=False),
        sa.Column("document", sa.JSON, nullable=False),
        sa.Column("updated", INSTANT, nullable=False),
        sa.PrimaryKeyConstraint("network", "process", name="pk_scans"),
        sa.ForeignKeyConstraint(["network"], ["networks.id"], "fk_scans_network", ondelete="CASCADE"),
    )
