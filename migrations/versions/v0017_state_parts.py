"""Adds the parts in which a chain saves a large state."""

import sqlalchemy as sa
from alembic import op

from migrations.versions.v0001_first_schema import SERIAL

revision = "0017"
down_revision = "0016"


def upgrade() -> None:
    op.create_table(
        "state_parts",
        sa.Column("flow", SERIAL, nullable=False),
        sa.Column("number", sa.BigInteger, nullable=False),
        sa.Column("content", sa.LargeBinary, nullable=False),
        sa.PrimaryKeyConstraint("flow", "number", name="pk_state_parts"),
        sa.ForeignKeyConstraint(["flow"], ["flows.number"], "fk_state_parts_flow", ondelete="CASCADE"),
    )
    if op.get_bind().dialect.name == "postgresql":  # they are compressed already
        op.execute("ALTER TABLE state_parts ALTER COLUMN content SET STORAGE EXTERNAL")
