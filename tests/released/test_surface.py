"""Nothing that a release offered is gone, and its migrations are as they were."""

import re
from contextlib import closing

import pytest

from tests.merchant.world import World
from tests.released import migrations, surface
from tests.released.files import RELEASES, differences, read_json


@pytest.fixture
def world():
    with closing(World("sqlite:///merchant.db")) as world:
        yield world


def still_holds(line, today):
    """What was required may have become optional."""
    name, _, then = line.partition("requires [")
    if not then:
        return line in today
    now = [
        each.partition("requires [")[2] for each in today if each.startswith(f"{name}requires [")
    ]
    return any(set(re.findall("'.+?'", each)) <= set(re.findall("'.+?'", then)) for each in now)


def test_a_requirement_may_go_but_not_come():
    assert still_holds("abandon requires ['id']", ["abandon requires []"])
    assert not still_holds("abandon requires ['id']", ["abandon requires ['id', 'chain']"])
    assert not still_holds("abandon requires []", ["status requires []"])


def test_there_is_a_release_to_compare_with():
    assert RELEASES


def test_no_route_event_command_option_setting_metric_alert_or_name_is_gone(release, world):
    world.run()
    today = surface.of(world)
    gone = [
        f"{part}: {line}"
        for part, lines in read_json(release / "surface.json").items()
        for line in lines
        if not still_holds(line, today[part])
    ]
    assert gone == []


def test_no_field_of_the_api_is_gone_and_none_is_newly_required(release, world):
    then = set(surface.api_lines(read_json(release / "openapi.json.gz")))
    now = set(surface.api_lines(world.app.test_client().get("/openapi.json").json))
    assert "GET /v1/subscriptions/{id} 200.authorization.status = approved" in then
    assert sorted(then - now) == []


def test_released_migrations_are_frozen(release):
    frozen = read_json(release / "migrations.json")
    assert {"merchant 0001_initial", "signer create_journal"} <= frozen.keys()
    assert list(differences(frozen, migrations.fingerprints())) == []


def test_comparison_allows_an_added_field_and_nothing_else():
    then = {"a": 1, "b": {"c": [1, 2]}, "d": None}
    assert list(differences(then, {**then, "b": {"c": [1, 2], "new": 3}})) == []
    assert list(differences(then, {"a": "1", "b": {"c": [1]}})) == [
        "/a was 1, and is '1'",
        "/b/c was [1, 2], and is [1]",
        "/d is gone",
    ]
