"""Adds columns for series in the encoding of `services.store.epochs.encoding`, beside the arrays that held them.

The arrays are then encoded a piece at a time, and revision 0016 drops them. Until then the views read both forms.
"""

from collections.abc import Callable

import sqlalchemy as sa
from alembic import op

from migrations.versions.v0001_first_schema import TIMES
from services.core.errors import Conflict

revision = "0015"
down_revision = "0014"

ARRAYS = {
    "chunks": ("times", "readings", "sigmas", "qualities"),
    "tails": ("station_ids", "times", "readings", "sigmas", "qualities"),
}
REQUIRED = {"chunks": ("readings",), "tails": ("station_ids", "times", "readings")}

# Positions in bytes count from zero. A column's header has 25 bytes.
FUNCTIONS = (
    """
    CREATE OR REPLACE FUNCTION groundstate_unsigned(content bytea, start integer, size integer) RETURNS bigint
    LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN CASE size
        WHEN 0 THEN 0
        WHEN 1 THEN get_byte(content, start)
        WHEN 2 THEN get_byte(content, start) + 256 * get_byte(content, start + 1)
        ELSE get_byte(content, start) + 256 * get_byte(content, start + 1) + 65536 * get_byte(content, start + 2)
            + (CAST(get_byte(content, start + 3) AS bigint) << 24)
            + CASE size WHEN 4 THEN 0 ELSE
                CAST(get_byte(content, start + 4) + 256 * get_byte(content, start + 5)
                     + 65536 * get_byte(content, start + 6) + (get_byte(content, start + 7) << 24) AS bigint) << 32
            END
    END
    """,
    # The IEEE 754 number with these bits, or NULL for NaN.
    """
    CREATE OR REPLACE FUNCTION groundstate_float(bits bigint, size integer) RETURNS double precision
    LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS $$
    DECLARE
        fraction_bits integer := CASE size WHEN 4 THEN 23 ELSE 52 END;
        bias integer := CASE size WHEN 4 THEN 127 ELSE 1023 END;
        one bigint := CAST(1 AS bigint) << fraction_bits;
        fraction bigint := bits & (one - 1);
        exponent integer := (bits >> fraction_bits) & (2 * bias + 1);
        sign double precision := 1 - 2 * ((bits >> (8 * size - 1)) & 1);
    BEGIN
        IF exponent = 2 * bias + 1 THEN
            RETURN CASE fraction WHEN 0 THEN sign * 'Infinity' END;
        END IF;
        RETURN sign * (fraction + LEAST(exponent, 1) * one) / one * power(2::float8, GREATEST(exponent, 1) - bias);
    END $$
    """,
    """
    CREATE OR REPLACE FUNCTION groundstate_floats(stored bytea, wanted integer) RETURNS double precision[]
    LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path = {schema} AS $$
    DECLARE
        content bytea := stored || '';  -- so that it is fetched once, and not for each byte
        header integer := 0;
        size integer;
        codes integer;
        literals integer;
        first_code integer;
        base bigint;
        scale bigint;
    BEGIN
        FOR number IN 1..wanted LOOP
            header := COALESCE(first_code + codes * size, 0);
            size := get_byte(content, header);
            codes := groundstate_unsigned(content, header + 1, 4);
            literals := groundstate_unsigned(content, header + 5, 4);
            first_code := header + 25 + 8 * literals;
        END LOOP;
        base := groundstate_unsigned(content, header + 9, 8);
        scale := groundstate_unsigned(content, header + 17, 8);
        RETURN ARRAY(
            SELECT CASE
                WHEN scale = 0 THEN groundstate_float(code, size)
                WHEN code >= literals THEN CAST(base + code AS double precision) / scale
                ELSE groundstate_float(groundstate_unsigned(content, header + 25 + 8 * CAST(code AS integer), 8), 8)
            END
            FROM (
                SELECT groundstate_unsigned(content, first_code + k * size, size) AS code
                FROM (SELECT generate_series(0, codes - 1) AS k) AS numbers
                OFFSET 0  -- or each use of the code would work it out again
            ) AS decoded
        );
    END $$
    """,
    """
    CREATE OR REPLACE FUNCTION groundstate_integers(stored bytea) RETURNS bigint[]
    LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path = {schema} AS $$
    DECLARE
        content bytea := stored || '';
        size integer := get_byte(content, 0);
        codes integer := groundstate_unsigned(content, 1, 4);
        base bigint := groundstate_unsigned(content, 9, 8);
        scale bigint := groundstate_unsigned(content, 17, 8);
    BEGIN
        RETURN ARRAY(
            SELECT base + scale * groundstate_unsigned(content, 25 + k * size, size)
            FROM generate_series(0, codes - 1) AS k
        );
    END $$
    """,
    # Whole seconds and microseconds apart, since an interval is multiplied in floating point.
    """
    CREATE OR REPLACE FUNCTION groundstate_instants(stored bytea) RETURNS timestamptz[]
    LANGUAGE sql STABLE STRICT PARALLEL SAFE RETURN ARRAY(
        SELECT TIMESTAMPTZ 'epoch' + t / 1000000 * INTERVAL '1 second' + t % 1000000 * INTERVAL '1 microsecond'
        FROM unnest(groundstate_integers(stored)) AS t
    )
    """,
)

_VIEWS_THAT_READ = sa.text(
    """
    SELECT CAST(CAST(rule.ev_class AS regclass) AS text)
    FROM pg_depend AS dependency
    JOIN pg_rewrite AS rule ON dependency.classid = CAST('pg_rewrite' AS regclass) AND rule.oid = dependency.objid
    JOIN pg_attribute AS used ON used.attrelid = dependency.refobjid AND used.attnum = dependency.refobjsubid
    WHERE dependency.refobjid = CAST(:table AS regclass) AND used.attname = ANY(:columns)
    """
)

_DECODERS = {"station_ids": "groundstate_integers", "times": "groundstate_instants"}

# It takes a table's alias, a column's name and perhaps a channel's number, and gives the SQL for an array.
ArrayOf = Callable[[str, str, str | None], str]


def decoded(alias: str, name: str, channel: str | None) -> str:
    if channel:
        return f"groundstate_floats({alias}.{name}, {channel})"
    return f"{_DECODERS[name]}({alias}.{name})"


def _in_either_form(alias: str, name: str, channel: str | None) -> str:
    old = f"{alias}.array_{name}[{channel} : {channel}]" if channel else f"{alias}.array_{name}"
    return f"CASE length({alias}.readings) WHEN 0 THEN {old} ELSE {decoded(alias, name, channel)} END"


def create_views(array_of: ArrayOf) -> None:
    """Define the two documented views. They are replaced and not dropped, so users' grants and own views stay."""
    chunk_times = TIMES.replace("c.times", array_of("c", "times", None))
    tail_times = array_of("t", "times", None)
    tail_ids = array_of("t", "station_ids", None)

    def floats(alias: str, *channels: str) -> str:
        return ", ".join(array_of(alias, name, channel) for name in ("readings", "sigmas") for channel in channels)

    def positions(alias: str) -> str:
        return ", ".join(f"array_position({alias}.channels, '{name}') AS {name[0]}" for name in ("east", "north", "up"))

    six = ("east", "north", "up", "sigma_east", "sigma_north", "sigma_up")
    shown = ", ".join(f"NULLIF(e.{name}, 'NaN') AS {name}" for name in six)
    op.execute(
        f"""
        CREATE OR REPLACE VIEW observations AS
        SELECT s.network, s.code AS station, e.time, {shown}
        FROM stations s JOIN chunks c ON c.station_id = s.id,
        LATERAL (SELECT {positions("c")}) i,
        LATERAL unnest({chunk_times}, {floats("c", "i.e", "i.n", "i.u")}) AS e(time, {", ".join(six)})
        UNION ALL
        SELECT s.network, s.code, e.time, {shown}
        FROM stations s JOIN tails t ON t.network = s.network AND t.block = s.id / 256,
        LATERAL (SELECT {positions("t")}) i,
        LATERAL unnest({tail_ids}, {tail_times}, {floats("t", "i.e", "i.n", "i.u")})
            AS e(station_id, time, {", ".join(six)})
        WHERE e.station_id = s.id AND e.time > s.last_time
        """
    )
    shown = "NULLIF(e.value, 'NaN') AS value, NULLIF(e.sigma, 'NaN') AS sigma"
    op.execute(
        f"""
        CREATE OR REPLACE VIEW channel_observations AS
        SELECT s.network, s.code AS station, h.channel, e.time, {shown}
        FROM stations s JOIN chunks c ON c.station_id = s.id,
        LATERAL unnest(c.channels) WITH ORDINALITY AS h(channel, i),
        LATERAL unnest({chunk_times}, {floats("c", "CAST(h.i AS integer)")}) AS e(time, value, sigma)
        UNION ALL
        SELECT s.network, s.code, h.channel, e.time, {shown}
        FROM stations s JOIN tails t ON t.network = s.network AND t.block = s.id / 256,
        LATERAL unnest(t.channels) WITH ORDINALITY AS h(channel, i),
        LATERAL unnest({tail_ids}, {tail_times}, {floats("t", "CAST(h.i AS integer)")})
            AS e(station_id, time, value, sigma)
        WHERE e.station_id = s.id AND e.time > s.last_time AND h.channel = ANY(s.channels)
        """
    )


def _check_no_view_reads_arrays(connection: sa.Connection) -> None:
    """Refuse a user's view that would stop revision 0016, now, while the older release can still open the database."""
    views: set[str] = set()
    for table, names in ARRAYS.items():
        views.update(connection.scalars(_VIEWS_THAT_READ, {"table": table, "columns": list(names)}))
    views -= {"observations", "channel_observations"}
    if views:
        raise Conflict(
            "the upgrade removes the arrays of the tables chunks and tails, which these views read: "
            f"{', '.join(sorted(views))}; drop them, or rest them on observations or channel_observations"
        )


def upgrade() -> None:
    connection = op.get_bind()
    is_postgresql = connection.dialect.name == "postgresql"
    if is_postgresql:
        _check_no_view_reads_arrays(connection)
    empty_bytes = sa.text("''" if is_postgresql else "x''")
    op.add_column("messages", sa.Column("unpacked_bytes", sa.BigInteger))
    for table, names in ARRAYS.items():
        for name in names:
            op.execute(f"ALTER TABLE {table} RENAME COLUMN {name} TO array_{name}")
            # Empty readings mark a row that is not encoded yet.
            default = empty_bytes if name in REQUIRED[table] else None
            op.add_column(table, sa.Column(name, sa.LargeBinary, nullable=default is None, server_default=default))
            if is_postgresql:
                op.execute(f"ALTER TABLE {table} ALTER COLUMN {name} SET STORAGE EXTERNAL")
    if is_postgresql:
        schema = connection.scalar(sa.text("SELECT quote_ident(current_schema())"))
        for function in FUNCTIONS:
            op.execute(sa.text(function.format(schema=schema)))
        create_views(_in_either_form)
