import csv
import io
import json
from pathlib import Path

import pytest

from merchant.ops import exporting
from tests.merchant.world import on_both_databases


def table(text):
    return list(csv.DictReader(io.StringIO(text, newline="")))


@on_both_databases
def test_every_row_is_written_once_in_both_formats(world, cli, monkeypatch):
    monkeypatch.setattr(exporting, "ROWS_AT_A_TIME", 2)
    plan = world.plan()
    ids = [world.active(plan)["id"] for _ in range(3)]
    subscriptions = table(cli("export", "subscriptions").stdout)
    assert [(row["id"], row["status"], row["amount"]) for row in subscriptions] == [
        (id, "active", "29.99") for id in ids
    ]
    lines = cli("export", "payments", "--format", "jsonl").stdout.splitlines()
    for line, payment in zip(lines, world.history("payments"), strict=True):
        del payment["receipt_url"]  # an export holds no links
        assert payment.items() <= json.loads(line).items()


def test_users_text_stays_text_in_a_spreadsheet_and_exact_in_json(world, cli):
    escaped = ["=1+1", "+49 30", "-x", "@SUM(A1)", " =1", "\tx", "'a", "007", "1e5", "3/4", "Mar-1"]
    plain = ['Zoë "Z" 李', "a,b;=c", "two\nlines", "3M", "May"]
    plan = world.plan()
    for name in escaped + plain:
        world.link(plan, customer_id=world.post("/customers", name=name)["id"])
    cli("export", "subscriptions", "--output", "s.csv")
    raw = Path("s.csv").read_bytes()
    assert raw.startswith(b"\xef\xbb\xbf")
    names = [row["customer_name"] for row in table(raw.decode("utf-8-sig"))]
    assert names == [f"'{name}" for name in escaped] + plain
    cli("export", "subscriptions", "--output", "s.jsonl")
    lines = Path("s.jsonl").read_text().splitlines()
    assert [json.loads(line)["customer_name"] for line in lines] == escaped + plain


def test_number_too_long_for_a_spreadsheet_keeps_its_digits(world, cli):
    world.approved(world.plan(decimals=18))
    world.collect(amount=2999 * 10**16)
    (row,) = table(cli("export", "payments").stdout)
    assert (row["amount"], row["amount_units"]) == ("29.99", "'29990000000000000000")


@pytest.mark.parametrize(("option", "day"), [("--since", "02-15"), ("--until", "01-15")])
def test_time_span(world, cli, option, day):
    world.active()
    world.go_to("2027-02-15")
    world.collect()
    rows = table(cli("export", "payments", option, "2027-02-15").stdout)
    assert [row["created_at"] for row in rows] == [f"2027-{day}T00:00:00Z"]


def test_no_rows_still_give_a_header_and_no_file_is_overwritten(cli):
    assert cli("export", "payments").stdout.startswith('"id","subscription_id"')
    Path("p.csv").write_text("mine")
    assert "exists" in cli("export", "payments", "--output", "p.csv", code=1).stderr
    assert Path("p.csv").read_text() == "mine"


@pytest.mark.parametrize("name", ["p.json", "p.xlsx"])
def test_file_named_for_another_format_is_not_given_csv(command, name):
    assert "give --format" in command("export", "payments", "--output", name, code=2).stderr
    assert not Path(name).exists()
