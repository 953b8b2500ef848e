"""An address that is not ASCII is found through an index, like any other."""

import sqlalchemy as sa
from alembic import op

from merchant import addresses

revision = "0011"
down_revision = "0010"

CHUNK = 1000
NOT_ASCII = {
    "sqlite": "length(email) != length(CAST(email AS BLOB))",
    "postgresql": "length(email) != octet_length(email)",
}


def upgrade() -> None:
    op.add_column("customers", sa.Column("email_key", sa.Text))
    filled = sa.text("email_key IS NOT NULL")
    op.create_index(
        "customers_email_key",
        "customers",
        ["email_key"],
        sqlite_where=filled,
        postgresql_where=filled,
    )
    connection = op.get_bind()
    unusual = f"{NOT_ASCII[connection.dialect.name]} AND email_key IS NULL"
    find = sa.text(f"SELECT id, email FROM customers WHERE {unusual} LIMIT {CHUNK}")
    fill = sa.text("UPDATE customers SET email_key = :key WHERE id = :id")
    while rows := connection.execute(find).all():
        connection.execute(fill, [{"id": id, "key": addresses.key(email)} for id, email in rows])
    op.drop_index("customers_unusual_email", "customers")
