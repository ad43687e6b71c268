"""Envelopes, memos, the audit log, and the lease that says which coordinator leads."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "envelopes",
        sa.Column("slot", sa.Text, primary_key=True),
        sa.Column("envelope", sa.Text, nullable=False),
        sa.Column("unix_s", sa.Double, nullable=False),
    )
    op.create_table("memos", sa.Column("name", sa.Text, primary_key=True), sa.Column("value", sa.Text, nullable=False))
    op.create_table(
        "audit", sa.Column("serial", sa.BigInteger, primary_key=True), sa.Column("entry", sa.Text, nullable=False)
    )
    lease = op.create_table(
        "lease",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("holder", sa.Text, nullable=False),
        sa.Column("beat", sa.BigInteger, nullable=False),
    )
    op.bulk_insert(lease, [{"id": 1, "holder": "", "beat": 0}])
