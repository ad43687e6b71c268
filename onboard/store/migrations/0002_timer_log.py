"""The copies' rows become a log of packed batches, which wears a card far less."""

import contextlib
import math
import struct

import sqlalchemy as sa
from alembic import op
from blake3 import blake3

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    log = op.create_table(
        "timer_log",
        sa.Column("serial", sa.Integer, primary_key=True),
        sa.Column("rows", sa.LargeBinary, nullable=False),
    )
    for serial, old in enumerate(op.get_bind().execute(sa.text("SELECT * FROM copies")).partitions(20_000), 1):
        rows = bytearray()
        for object_id, *counts, local_s, remote_s in old:
            with contextlib.suppress(TypeError, ValueError, OverflowError, struct.error):  # its record is read instead
                intervals_s = (math.nan if each is None else each for each in (local_s, remote_s))
                rows += struct.pack("<16sqIfIIff", bytes.fromhex(object_id), *counts, *intervals_s)
        op.bulk_insert(log, [{"serial": serial, "rows": blake3(rows).digest(8) + rows}])
    op.drop_table("copies")
