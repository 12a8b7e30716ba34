"""Declares the tables. A change here needs a migration; a test holds the two equal."""

import sqlalchemy as sa

from services.store.schema.columns import Document, Instant, Name, Names, Serial

metadata = sa.MetaData(
    naming_convention={
        "pk": "pk_%(table_name)s",
        "fk": "fk_%(table_name)s_%(column_0_name)s",
        "uq": "uq_%(table_name)s_%(column_0_N_name)s",
        "ix": "ix_%(table_name)s_%(column_0_N_name)s",
    }
)


def _network(*, nullable: bool = False, primary_key: bool = False) -> sa.Column[str]:
    owner = sa.ForeignKey("networks.id", ondelete="CASCADE")
    return sa.Column("network", Name, owner, nullable=nullable, primary_key=primary_key)


networks = sa.Table(
    "networks",
    metadata,
    sa.Column("id", Name, primary_key=True),
    sa.Column("title", sa.Text),
    sa.Column("description", sa.Text),
    sa.Column("simulated", sa.Boolean, nullable=False),
    sa.Column("quantity", sa.Text, nullable=False),
    sa.Column("interval_us", sa.BigInteger),
    sa.Column("channels", Names, nullable=False),
    sa.Column("has_sigmas", sa.Boolean, nullable=False),
    sa.Column("derived", sa.Boolean, nullable=False),
    sa.Column("revision", sa.BigInteger, nullable=False, server_default="0"),  # changes when its stations do
    sa.Column("replayed", sa.Boolean, nullable=False, server_default=sa.false()),
    sa.Column("keep_seconds", sa.Double),  # null: its epochs never expire
)

stations = sa.Table(
    "stations",
    metadata,
    sa.Column("id", Serial, primary_key=True),
    _network(),
    sa.Column("code", Name, nullable=False),
    sa.Column("name", sa.Text),
    sa.Column("longitude", sa.Double),
    sa.Column("latitude", sa.Double),
    sa.Column("height", sa.Double),
    sa.Column("reference_frame", sa.Text),
    sa.Column("origin", sa.Text),
    sa.Column("breaks", Document, nullable=False),
    sa.Column("placed_by", sa.Text, nullable=False),
    sa.Column("gains", Document, nullable=False),
    sa.Column("listed", sa.Boolean, nullable=False),  # false: only a row of an archive's list, kept for data to come
    # A summary of the chunks, kept current by every write, so that no listing has to scan them.
    sa.Column("channels", Names, nullable=False),
    sa.Column("epochs", sa.BigInteger, nullable=False),
    sa.Column("first_time", Instant),
    sa.Column("last_time", Instant),
    sa.Column("updated", Instant, nullable=False),
    sa.Column("loose", sa.Integer, nullable=False, server_default="0"),  # short chunks that folding has added
    sa.Column("interval_us", sa.BigInteger),  # null until its epochs leave no doubt
    sa.Column("saved_by", sa.Text),  # the chain or the process that wrote all of its epochs, if one did
    sa.Column("stream", sa.Text),
    sa.UniqueConstraint("network", "code"),
    sa.Index(None, "latitude", "longitude"),
)

# A station's chunks never overlap in time. The bytes are columns of `epochs.encoding`: in `readings` and
# `sigmas` one for each channel, with NaN where a value is missing.
chunks = sa.Table(
    "chunks",
    metadata,
    sa.Column("station_id", Serial, sa.ForeignKey("stations.id", ondelete="CASCADE"), primary_key=True),
    sa.Column("last_time", Instant, primary_key=True),
    sa.Column("first_time", Instant, nullable=False),
    sa.Column("epochs", sa.Integer, nullable=False),
    sa.Column("channels", Names, nullable=False),
    sa.Column("times", sa.LargeBinary),  # null when evenly spaced
    sa.Column("readings", sa.LargeBinary, nullable=False),
    sa.Column("sigmas", sa.LargeBinary),
    sa.Column("qualities", sa.LargeBinary),  # numbers of Quality; null when all are unknown
)

# A row for each block of 256 stations: where their series end, and a summary of their tail.
tips = sa.Table(
    "tips",
    metadata,
    _network(primary_key=True),
    sa.Column("block", sa.BigInteger, primary_key=True),
    sa.Column("version", sa.BigInteger, nullable=False),  # a new random number at each change
    sa.Column("waiting", sa.BigInteger, nullable=False),  # epochs that are in the tail and in no chunk
    sa.Column("pieces", sa.Integer, nullable=False),  # rows of the tail
    sa.Column("since", Instant),  # when the first of those was written
    sa.Column("updated", Instant),  # when the last was
    sa.Column("last_time", Instant),
    sa.Column("payload", sa.LargeBinary, nullable=False),
)

# The newest epochs of live stations, until they are folded into chunks: a row for each append to a block.
tails = sa.Table(
    "tails",
    metadata,
    _network(primary_key=True),
    sa.Column("block", sa.BigInteger, primary_key=True),
    sa.Column("number", sa.Integer, primary_key=True),
    sa.Column("channels", Names, nullable=False),
    sa.Column("station_ids", sa.LargeBinary, nullable=False),
    sa.Column("times", sa.LargeBinary, nullable=False),
    sa.Column("readings", sa.LargeBinary, nullable=False),
    sa.Column("sigmas", sa.LargeBinary),
    sa.Column("qualities", sa.LargeBinary),  # numbers of Quality; null when all are unknown
)

topics = sa.Table(
    "topics",
    metadata,
    sa.Column("name", Name, primary_key=True),
    _network(nullable=True),
    sa.Column("kind", sa.Text, nullable=False),
    sa.Column("last_offset", sa.BigInteger, nullable=False),
    sa.Column("token", sa.BigInteger, nullable=False, server_default="0"),  # tells it from an earlier one of its name
    sa.Column("expired", sa.BigInteger, nullable=False, server_default="0"),  # the last offset that has been dropped
    sa.Column("bytes", sa.BigInteger, nullable=False, server_default="0"),
    sa.Column("lineage", Document),
    sa.Column("keep_seconds", sa.Double),  # null: as the settings have it
    sa.Column("keep_bytes", sa.BigInteger),
)

messages = sa.Table(
    "messages",
    metadata,
    sa.Column("topic", Name, sa.ForeignKey("topics.name", ondelete="CASCADE"), primary_key=True),
    sa.Column("offset", sa.BigInteger, primary_key=True),
    sa.Column("created", Instant, nullable=False),
    sa.Column("payload", sa.LargeBinary, nullable=False),
    sa.Column("arrived", Instant),  # null: when it was created
    sa.Column("unpacked_bytes", sa.BigInteger),  # null: the payload is not compressed
)

# Chains, sources and sinks.
flows = sa.Table(
    "flows",
    metadata,
    sa.Column("number", Serial, primary_key=True),
    sa.Column("role", Name, nullable=False),
    sa.Column("id", Name, nullable=False),
    sa.Column("definition", Document, nullable=False),
    sa.Column("status", sa.Text, nullable=False),
    sa.Column("progress", Document, nullable=False),
    sa.Column("figures", Document, nullable=False),
    sa.Column("error", sa.Text),
    sa.Column("error_time", Instant),
    sa.Column("created", Instant, nullable=False),
    sa.Column("needs_worker", sa.Boolean, nullable=False),
    sa.Column("worker", sa.Text),
    sa.Column("lease", sa.BigInteger, nullable=False),
    sa.Column("lease_expires", Instant),
    sa.Column("tries", sa.Integer, nullable=False, server_default="0"),
    sa.Column("secrets", sa.Text),  # encrypted; the definition has only their names
    sa.UniqueConstraint("role", "id"),
    sqlite_autoincrement=True,  # a stalled worker must not take a new flow for the one that it held
)

# Which topics each flow reads and writes, and how far it has read.
flow_topics = sa.Table(
    "flow_topics",
    metadata,
    sa.Column("flow", Serial, sa.ForeignKey("flows.number", ondelete="CASCADE"), primary_key=True),
    sa.Column("topic", Name, sa.ForeignKey("topics.name", ondelete="CASCADE"), primary_key=True),
    sa.Column("reads", sa.Boolean, primary_key=True),
    sa.Column("done", sa.BigInteger, nullable=False),
    sa.Column("needed_after", sa.BigInteger, nullable=False),
)

flow_states = sa.Table(
    "flow_states",
    metadata,
    sa.Column("flow", Serial, sa.ForeignKey("flows.number", ondelete="CASCADE"), primary_key=True),
    sa.Column("content", sa.LargeBinary, nullable=False),
)

state_parts = sa.Table(
    "state_parts",
    metadata,
    sa.Column("flow", Serial, sa.ForeignKey("flows.number", ondelete="CASCADE"), primary_key=True),
    sa.Column("number", sa.BigInteger, primary_key=True),
    sa.Column("content", sa.LargeBinary, nullable=False),
)

models = sa.Table(
    "models",
    metadata,
    sa.Column("number", Serial, primary_key=True),
    sa.Column("id", Name, nullable=False, unique=True),
    _network(nullable=True),
    sa.Column("station", Name),
    sa.Column("active", sa.Boolean, nullable=False),
    sa.Column("created", Instant, nullable=False),
    sa.Column("document", Document, nullable=False),
    sa.Column("deleted", Instant),  # the saved state of a chain may still rest on it
    sa.Column("owner", sa.Text),  # the name of a token
    sa.Column("expires", sa.Boolean, nullable=False, server_default=sa.false()),  # with the job that trained it
    sa.Index(None, "network", "station"),
    sa.Index(
        "one_active_model",
        "network",
        "station",
        unique=True,
        postgresql_where=sa.text("active"),
        sqlite_where=sa.text("active"),
    ),
)

jobs = sa.Table(
    "jobs",
    metadata,
    sa.Column("number", Serial, primary_key=True),
    sa.Column("id", Name, nullable=False, unique=True),
    sa.Column("process", sa.Text, nullable=False),
    sa.Column("status", sa.Text, nullable=False),
    sa.Column("progress", sa.Integer, nullable=False),
    sa.Column("message", sa.Text),
    sa.Column("error", Document),
    sa.Column("delivery", Document, nullable=False),  # how the client asked for the result to be wrapped
    sa.Column("owner", sa.Text),
    sa.Column("idempotency_key", sa.Text, unique=True),
    sa.Column("created", Instant, nullable=False),
    sa.Column("started", Instant),
    sa.Column("finished", Instant),
    sa.Column("updated", Instant, nullable=False),
    sa.Column("worker", sa.Text),
    sa.Column("lease", sa.Integer, nullable=False),  # counts the claims; only the latest may write
    sa.Column("lease_expires", Instant),
    sa.Column("crashes", sa.Integer, nullable=False),
    sa.Column("is_long", sa.Boolean, nullable=False, server_default=sa.false()),  # too long to run beside another
    sa.Column("request_id", sa.Text),
    sa.Index(None, "status", "number"),
    sa.Index(None, "finished"),
)

# These are apart from the jobs, since SQLite rewrites a whole row at each heartbeat.
job_payloads = sa.Table(
    "job_payloads",
    metadata,
    sa.Column("job", Name, sa.ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True),
    sa.Column("role", Name, primary_key=True),  # "request", "expanded" or "result"
    sa.Column("media_type", sa.Text, nullable=False),
    sa.Column("content", sa.LargeBinary, nullable=False),
)

# What a job's subscriber is to be told, and what became of that.
callbacks = sa.Table(
    "callbacks",
    metadata,
    sa.Column("job", Name, sa.ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True),
    sa.Column("occasion", Name, primary_key=True),
    sa.Column("encrypted_uri", sa.Text),  # null once it is dealt with
    sa.Column("job_url", sa.Text, nullable=False),  # as the client reaches this server
    sa.Column("status", sa.Text, nullable=False),
    sa.Column("tries", sa.Integer, nullable=False),
    sa.Column("next_try", Instant),  # null once it is dealt with
    sa.Column("error", sa.Text),
    sa.Index(None, "next_try"),
)

workflows = sa.Table(
    "workflows",
    metadata,
    sa.Column("id", Name, primary_key=True),
    sa.Column("definition", Document, nullable=False),
)

schedules = sa.Table(
    "schedules",
    metadata,
    sa.Column("id", Name, primary_key=True),
    sa.Column("definition", Document, nullable=False),
    sa.Column("owner", sa.Text),  # the name of the token that made it
    sa.Column("next_run", Instant),  # null while it is paused
    sa.Column("created", Instant, nullable=False),
    sa.Column("updated", Instant, nullable=False),
)

schedule_runs = sa.Table(
    "schedule_runs",
    metadata,
    sa.Column("schedule", Name, sa.ForeignKey("schedules.id", ondelete="CASCADE"), primary_key=True),
    sa.Column("number", sa.BigInteger, primary_key=True),
    sa.Column("job", Name, nullable=False, unique=True),
    sa.Column("due", Instant),  # null: it was asked for
    sa.Column("created", Instant, nullable=False),
    sa.Column("output", Name, nullable=False),
    sa.Column("publish", sa.Text, nullable=False),
    sa.Column("offset", sa.BigInteger),  # of its message
    # These are copied from the job when that expires, and are null until then.
    sa.Column("status", sa.Text),
    sa.Column("message", sa.Text),
    sa.Column("started", Instant),
    sa.Column("finished", Instant),
)

scans = sa.Table(
    "scans",
    metadata,
    _network(primary_key=True),
    sa.Column("process", Name, primary_key=True),
    sa.Column("document", Document, nullable=False),
    sa.Column("updated", Instant, nullable=False),
)

events = sa.Table(
    "events",
    metadata,
    sa.Column("id", Serial, primary_key=True),
    _network(),
    sa.Column("kind", Name, nullable=False),
    sa.Column("key", Name, nullable=False),
    sa.Column("first_time", Instant, nullable=False),
    sa.Column("last_time", Instant, nullable=False),
    sa.Column("longitude", sa.Double),
    sa.Column("latitude", sa.Double),
    sa.Column("properties", Document, nullable=False),
    sa.Column("updated", Instant, nullable=False),
    sa.Column("owner", sa.Text, nullable=False, server_default="process"),
    sa.Column("created", Instant),
    sa.Column("settings", Document),  # of the process that found it
    sa.UniqueConstraint("network", "kind", "key"),
    sa.Index(None, "first_time"),
    sqlite_autoincrement=True,  # the id is public, and must never pass to another event
)

event_series = sa.Table(
    "event_series",
    metadata,
    sa.Column("event", Serial, sa.ForeignKey("events.id", ondelete="CASCADE"), primary_key=True, autoincrement=False),
    sa.Column("payload", sa.LargeBinary, nullable=False),
)

annotations = sa.Table(
    "annotations",
    metadata,
    sa.Column("id", Serial, primary_key=True),
    sa.Column("station_id", Serial, sa.ForeignKey("stations.id", ondelete="CASCADE"), nullable=False),
    sa.Column("first_time", Instant, nullable=False),
    sa.Column("last_time", Instant, nullable=False),
    sa.Column("text", sa.Text, nullable=False),
    sa.Column("folded_text", sa.Text, nullable=False),  # for searching: SQLite knows the case of ASCII alone
    sa.Column("author", sa.Text),
    sa.Column("created", Instant, nullable=False),
    sa.Column("updated", Instant, nullable=False),
    sa.Index(None, "station_id", "first_time"),
    sqlite_autoincrement=True,
)

annotation_tags = sa.Table(
    "annotation_tags",
    metadata,
    sa.Column("annotation", Serial, sa.ForeignKey("annotations.id", ondelete="CASCADE"), primary_key=True),
    sa.Column("tag", Name, primary_key=True),
    sa.Column("position", sa.Integer, nullable=False),
    sa.Index(None, "tag"),
)

# Stations are named by code, since a log may name stations that the network does not have yet.
steps = sa.Table(
    "steps",
    metadata,
    _network(),
    sa.Column("station", Name, nullable=False),
    sa.Column("time", Instant, nullable=False),
    sa.Column("kind", Name, nullable=False),
    sa.Column("cause", Name, nullable=False),
    sa.Column("magnitude", sa.Double),
    sa.Column("distance", sa.Double),
    sa.PrimaryKeyConstraint("network", "station", "time", "kind", "cause"),
)

step_decisions = sa.Table(
    "step_decisions",
    metadata,
    sa.Column("id", Serial, primary_key=True),
    sa.Column("station_id", Serial, sa.ForeignKey("stations.id", ondelete="CASCADE"), nullable=False),
    sa.Column("action", Name, nullable=False),
    sa.Column("time", Instant, nullable=False),
    sa.Column("end_time", Instant),
    sa.Column("note", sa.Text),
    sa.Column("author", sa.Text),  # the name of a token
    sa.Column("created", Instant, nullable=False),
    sa.Column("updated", Instant, nullable=False),
    sa.Index(None, "station_id", "time"),
    sqlite_autoincrement=True,  # the id is public, and must never pass to another decision
)

earthquakes = sa.Table(
    "earthquakes",
    metadata,
    sa.Column("number", Serial, primary_key=True),  # stays when the catalogue changes the id
    sa.Column("id", Name, nullable=False),
    sa.Column("aliases", Names, nullable=False),
    sa.Column("time", Instant, nullable=False),
    sa.Column("longitude", sa.Double, nullable=False),
    sa.Column("latitude", sa.Double, nullable=False),
    sa.Column("depth_km", sa.Double),
    sa.Column("magnitude", sa.Double),
    sa.Column("revised", Instant),
    sa.Column("properties", Document, nullable=False),
    sa.Column("updated", Instant, nullable=False),
    sa.Column("deleted", sa.Boolean, nullable=False, server_default=sa.false()),  # kept, so that no old file revives it
    sa.Index(None, "time", "number"),
    sqlite_autoincrement=True,
)

earthquake_ids = sa.Table(
    "earthquake_ids",
    metadata,
    sa.Column("id", Name, primary_key=True),
    sa.Column("earthquake", Serial, sa.ForeignKey("earthquakes.number", ondelete="CASCADE"), nullable=False),
    sa.Index(None, "earthquake"),
)

# For an earthquake and a network: the nearest stations, and a copy of their series.
correlations = sa.Table(
    "correlations",
    metadata,
    sa.Column("earthquake", Serial, sa.ForeignKey("earthquakes.number", ondelete="CASCADE"), primary_key=True),
    _network(primary_key=True),
    sa.Column("stations", Document, nullable=False),
    sa.Column("updated", Instant, nullable=False),
    sa.Column("payload", sa.LargeBinary, nullable=False),
    sa.Column("owner", sa.Text, nullable=False, server_default="process"),
)

tokens = sa.Table(
    "tokens",
    metadata,
    sa.Column("name", Name, primary_key=True),
    sa.Column("digest", sa.Text, nullable=False, unique=True),
    sa.Column("role", sa.Text, nullable=False),
    sa.Column("created", Instant, nullable=False),
)
