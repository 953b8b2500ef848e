"""A second subscription that was allowed is told apart from one that was only alerted."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    column = sa.Column("duplicate_allowed", sa.Boolean, nullable=False, server_default=sa.false())
    op.add_column("subscriptions", column)
