"""That the benchmarks measure what they say. How fast is no matter for a test."""

import json
from dataclasses import replace

import pytest
from click.testing import CliRunner

from scripts.benchmarks import __main__ as cli
from scripts.benchmarks import databases, population
from scripts.benchmarks.figures import QUICK, Sizes
from scripts.benchmarks.reading import STORIES
from scripts.benchmarks.rig import scalar
from tests.merchant.world import World, at


def test_copied_subscriptions_are_whole_and_distinct(tmp_path):
    url = f"sqlite:///{tmp_path}/copies.db"
    population.populate(url, 40, STORIES, at("2027-01-15") - 60, spread=86400)
    world = World(url)
    try:
        subscriptions = world.history("subscriptions")
        statuses = [each["status"] for each in subscriptions]
        assert statuses == (["active"] * 17 + ["expired"] * 2 + ["past_due"]) * 2
        assert subscriptions[7]["customer_id"] == population.customer_id(7)
        assert subscriptions[7]["authorization"]["wallet"] == population.wallet(7)
        assert world.entitlements(subscriptions[7])["features"] == ["reports"]
        assert len({each["tx_hash"] for each in world.history("payments")}) == 40
    finally:
        world.close()


def test_kept_database_is_used_again_only_for_the_same_recipe(tmp_path):
    sizes = replace(QUICK, keep=tmp_path / "kept", payments=3)
    for name, count in (("first", 5), ("second", 5), ("other", 6)):
        databases.create(tmp_path / name, sizes, count, [population.paid])
        assert scalar(tmp_path / name, "SELECT count(*) FROM payments") == 3 * count
        assert scalar(tmp_path / name, "SELECT max(number) FROM receipts") == 3 * count
    assert (tmp_path / "first").read_bytes() == (tmp_path / "second").read_bytes()
    assert len(list(sizes.keep.iterdir())) == 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--only billing_vs_limit_geth", "needs --geth"),
        ("--postgres --only run_growth", "--postgres applies to entitlements"),
    ],
)
def test_options_that_do_not_fit_are_refused(arguments, cause):
    result = CliRunner().invoke(cli.main, arguments)
    assert (result.exit_code, cause in result.stderr) == (2, True)


def test_json_holds_the_ratios_alone(monkeypatch):
    monkeypatch.setattr(cli, "QUICK", Sizes(1, 0, 32, 0, (0, 0), (0, 0), extras=False))
    monkeypatch.setattr(cli.logging, "disable", lambda level: None)
    result = CliRunner().invoke(cli.main, ["--quick", "--json", "--only", "callbacks"])
    assert json.loads(result.stdout).keys() == {"callbacks_vs_bare"}
