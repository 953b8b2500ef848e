"""A batch remembers the signer's journal, so that an answer from another proves nothing."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.add_column("batches", sa.Column("journal_id", sa.Text))
    op.add_column("batches", sa.Column("journal_sequence", sa.BigInteger))
