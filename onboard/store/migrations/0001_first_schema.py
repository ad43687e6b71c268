"""Copies with their timers, carried envelopes, small memos, and the hashes of library files."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "copies",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("size_bytes", sa.BigInteger, nullable=False),
        sa.Column("record_bytes", sa.Integer, nullable=False),
        sa.Column("deadline_run_s", sa.Float, nullable=False),
        sa.Column("local_requests", sa.BigInteger, nullable=False),
        sa.Column("remote_requests", sa.BigInteger, nullable=False),
        sa.Column("local_interval_s", sa.Float),
        sa.Column("remote_interval_s", sa.Float),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "clock", sa.Column("id", sa.Integer, primary_key=True), sa.Column("run_s", sa.Float, nullable=False)
    )
    op.create_table(
        "envelopes",
        sa.Column("slot", sa.Text, primary_key=True),
        sa.Column("envelope", sa.Text, nullable=False),
        sa.Column("run_s", sa.Float, nullable=False),
    )
    op.create_table("memos", sa.Column("name", sa.Text, primary_key=True), sa.Column("value", sa.Text, nullable=False))
    op.create_table(
        "library",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("stamp", sa.BigInteger, nullable=False),
        sa.Column("content_type", sa.Text, nullable=False),
        sa.Column("hashes", sa.Text, nullable=False),
    )
