import pytest

from merchant.ops import databases
from merchant.rules.alerts import AlertKind
from merchant.storage import tables
from merchant.storage.records import Receipt
from tests.merchant.world import key_of


@pytest.fixture
def target(postgres):
    return postgres.new_database()


def test_billing_carries_on_in_postgres_and_the_file_is_left_on_hold(world, cli, target):
    source = world.env["MERCHANT_DATABASE_URL"]
    paid = world.active(world.plan(), metadata={"big": 2**70, "name": "李"})
    in_flight = world.approved()
    world.run("bill", "receipts")
    before = world.history("subscriptions"), world.history("payments"), world.history("events")
    assert "is in use" in cli("move-to-postgres", target, code=1).stderr
    world.context.database.close()
    counts = dict(line.split() for line in cli("move-to-postgres", target).stdout.splitlines()[:-1])
    assert set(counts) == set(tables.metadata.tables)
    assert (counts["subscriptions"], counts["payments"], counts["callbacks"]) == ("2", "1", "3")

    world.restart(MERCHANT_DATABASE_URL=target)
    after = world.history("subscriptions"), world.history("payments"), world.history("events")
    assert (after, world.alerts()) == (before, {})
    world.collect()  # stores a callback, whose ID must follow the copied ones
    assert world.status(in_flight) == "active"
    assert world.signer.sent == [key_of(paid), key_of(in_flight)]
    world.run("receipts")
    with world.context.database.read() as tx:
        assert sorted(each.number for each in tx.find(Receipt)) == [1, 2]
    world.restart(MERCHANT_DATABASE_URL=source)
    assert "moved to PostgreSQL" in world.alerts()[AlertKind.BILLING_HELD].message


def test_target_with_data_is_refused_and_neither_side_changes(world, cli, target):
    source = world.env["MERCHANT_DATABASE_URL"]
    world.active()
    world.restart(MERCHANT_DATABASE_URL=target)
    plan = world.plan()
    result = cli("move-to-postgres", target, env={"MERCHANT_DATABASE_URL": source}, code=1)
    assert "not empty (plans: 1)" in result.stderr
    assert (world.history("plans"), world.history("customers")) == ([plan], [])
    world.restart(MERCHANT_DATABASE_URL=source)
    assert world.alerts() == {}


@pytest.mark.parametrize(
    ("action", "message"),
    [("RETURN NULL", "1 rows were read, but 0 arrived"), ("NEW.amount = 1; RETURN NEW", "differ")],
)
def test_rows_that_arrive_wrong_undo_the_move(world, cli, target, action, message):
    source = world.env["MERCHANT_DATABASE_URL"]
    world.active()
    world.restart(MERCHANT_DATABASE_URL=target)
    with world.context.database.write() as tx:
        tx.connection.exec_driver_sql(
            f"CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN {action}; END';"
            "CREATE TRIGGER t BEFORE INSERT ON payments FOR EACH ROW EXECUTE FUNCTION f()"
        )
    result = cli("move-to-postgres", target, env={"MERCHANT_DATABASE_URL": source}, code=1)
    assert message in result.stderr
    assert world.history("subscriptions") == []


def test_tables_larger_than_one_chunk_arrive_whole(world, cli, target, monkeypatch):
    monkeypatch.setattr(databases, "ROWS_AT_A_TIME", 2)
    customers = [world.post("/customers") for _ in range(5)]
    world.context.database.close()
    cli("move-to-postgres", target)
    world.restart(MERCHANT_DATABASE_URL=target)
    assert world.history("customers") == customers


def test_bad_target_is_one_line_without_its_password(world, cli, postgres):
    world.context.database.close()
    absent = postgres.url("absent").replace("postgres@", "postgres:hunter2@")
    for url, message in ((absent, "does not exist"), ("sqlite:///x.db", "must be postgresql://")):
        error = cli("move-to-postgres", url, code=1).stderr
        assert (message in error, "hunter2" in error, error.count("\n")) == (True, False, 1)
