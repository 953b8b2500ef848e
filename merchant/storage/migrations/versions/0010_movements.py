"""The movements behind the overview's trends, worked out for the history that is already here.

A subscription is taken to have been on its present plan since its first payment. When one was
paused, or set not to renew, is not on record, so those are left out of past revenue.
"""

from collections.abc import Iterator

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"

CHUNK = 20_000

_PAYING = """
    SELECT s.id, s.plan_id, s.status, s.auto_renew, s.end_reason, s.created_at,
        CASE WHEN s.status IN ('cancelled', 'expired')
            THEN coalesce(s.cancelled_at, s.effective_end, s.created_at) END AS ended_at
    FROM subscriptions s JOIN plans ON plans.id = s.plan_id
    WHERE s.id > :after AND s.id <= :last
        AND plans.interval_unit IS NOT NULL AND NOT s.complimentary
        AND (s.status IN ('active', 'past_due') OR s.status IN ('cancelled', 'expired')
            AND s.former_status IN ('active', 'past_due', 'paused'))
"""
_STARTS = f"""
    SELECT 'mov_a' || substr(id, 5), 'started', plan_id, coalesce((
        SELECT min(p.created_at + 0) FROM payments p WHERE p.subscription_id = paying.id
            AND (ended_at IS NULL OR p.created_at + 0 <= ended_at)
    ), created_at)
    FROM ({_PAYING}) paying WHERE auto_renew
"""
_STOPS = f"""
    SELECT 'mov_z' || substr(id, 5), 'stopped', plan_id, ended_at
    FROM ({_PAYING}) paying WHERE auto_renew AND ended_at IS NOT NULL
"""
_ENDINGS = f"""
    SELECT id, CASE end_reason
        WHEN 'revoked' THEN 'ended_by_payer'
        WHEN 'unpaid' THEN 'ended_unpaid'
        WHEN 'requested' THEN 'ended_by_unknown'
        WHEN 'refunded' THEN 'ended_by_unknown'
        ELSE 'ended_as_arranged'
    END, plan_id, ended_at
    FROM ({_PAYING}) paying WHERE ended_at IS NOT NULL
"""
_RECOVERIES = """
    SELECT id, 'recovered', plan_id, created_at FROM payments p
    WHERE subscription_id > :after AND subscription_id <= :last AND voided_at IS NULL
        AND EXISTS (SELECT 1 FROM attempts a WHERE a.intent_id = p.intent_id AND a.fault != 'ours')
"""


def upgrade() -> None:
    connection = op.get_bind()
    op.create_table(
        "movements",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("plan_id", sa.Text, nullable=False),
        sa.Column("created_at", sa.BigInteger, nullable=False),
    )
    for chunk in _chunks(connection):
        for rows in (_STARTS, _STOPS, _ENDINGS, _RECOVERIES):
            insert = f"INSERT INTO movements (id, kind, plan_id, created_at) {rows}"
            connection.execute(sa.text(insert), chunk)
    op.create_index("movements_kind", "movements", ["kind", "plan_id", "created_at"])


def _chunks(connection: sa.Connection) -> Iterator[dict[str, str]]:
    some = f"SELECT id FROM subscriptions WHERE id > :after ORDER BY id LIMIT {CHUNK}"
    query, after = sa.text(f"SELECT max(id) FROM ({some}) chunk"), ""
    while last := connection.execute(query, {"after": after}).scalar():
        yield {"after": after, "last": last}
        after = last
