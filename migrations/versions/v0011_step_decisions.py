"""Adds what users have decided about stations: steps that are forced or forbidden, and spans that are masked."""

import sqlalchemy as sa
from alembic import op

from migrations.versions.v0001_first_schema import INSTANT, NAME, SERIAL

revision = "0011"
down_revision = "0010"


def upgrade() -> None:
    op.create_table(
        "step_decisions",
        sa.Column("id", SERIAL, nullable=False),
        sa.Column("station_id", SERIAL, nullable=False),
        sa.Column("action", NAME, nullable=False),
        sa.Column("time", INSTANT, nullable=False),
        sa.Column("end_time", INSTANT),
        sa.Column("note", sa.Text),
        sa.Column("author", sa.Text),
        sa.Column("created", INSTANT, nullable=False),
        sa.Column("updated", INSTANT, nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_step_decisions"),
        sa.ForeignKeyConstraint(["station_id"], ["stations.id"], "fk_step_decisions_station_id", ondelete="CASCADE"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_step_decisions_station_id_time", "step_decisions", ["station_id", "time"])
