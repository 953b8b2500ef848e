"""That the benchmarks measure what they say. How fast is no matter for a test."""

import json

from click.testing import CliRunner

from scripts.benchmarks import __main__ as cli
from scripts.benchmarks import population
from scripts.benchmarks.figures import Sizes
from scripts.benchmarks.reading import STORIES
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


def test_json_holds_the_ratios_alone(monkeypatch):
    monkeypatch.setattr(cli, "QUICK", Sizes(1, 0, 32, 0, (0, 0), (0, 0), extras=False))
    monkeypatch.setattr(cli.logging, "disable", lambda level: None)
    result = CliRunner().invoke(cli.main, ["--quick", "--json", "--only", "callbacks"])
    assert json.loads(result.stdout).keys() == {"callbacks_vs_bare"}
