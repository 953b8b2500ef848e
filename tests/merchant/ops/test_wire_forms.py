"""Rarer forms of replies and profiles. The common ones are in test_gateway_client.py."""

import json
from pathlib import Path

import pytest

from merchant.gateway import wire
from merchant.gateway.errors import WireError
from merchant.gateway.profile import Profile
from tests.merchant.world import key_of


@pytest.mark.parametrize(
    ("written", "seconds"),
    [
        *(
            (form, 1713540166)
            for form in (
                "1.713540166e9",
                "1713540166.25",
                "1713540166123456",
                "1713540166123456789",
                "20240419152246",
                '"2024/04/19 15:22:46"',
                '"2024/4/19 15:22:46"',
                '"Apr 19, 2024 3:22:46 PM"',
            )
        ),
        ('"20240419"', 1713484800),
        ("-1", None),
        ('"0000-00-00 00:00:00"', None),
    ],
)
def test_times(written, seconds):
    assert wire.Fields(Profile.load(), {}, "row").time(wire.parse_json(written.encode())) == seconds


@pytest.mark.parametrize(
    "written",
    [
        "2024-04-19 15:22:46 UTC",
        "2024-04-19 15:22:46 +0000 UTC",
        "2024-04-19 20:52:46 GMT+5:30",
        "2024-04-19 10:22:46 UTC-5",
        "Fri, 19 Apr 2024 15:22:46 GMT",
        "Fri Apr 19 15:22:46 UTC 2024",
    ],
)
def test_zone_in_the_text_wins_over_the_profile_s(written):
    profile = Profile.load()
    profile.set("format.time_zone", "+08:00")
    assert wire.Fields(profile, {}, "row").time(written) == 1713540166


@pytest.mark.parametrize("written", ["2024-04-19 15:22:46 CST", "04/05/2024 15:22:46", "UTC"])
def test_ambiguous_time_is_refused(written):
    with pytest.raises(ValueError, match="a time"):
        wire.Fields(Profile.load(), {}, "row").time(written)


@pytest.mark.parametrize("nothing", ["0x" + "0" * 64, "0x", "0", " "])
def test_hash_of_zeros_is_not_a_payment(world, nothing):
    subscription = world.approved()
    row = world.gateway.rows[key_of(subscription)]
    row["transferHash"] = nothing
    world.run("reconcile")
    assert (world.status(subscription), world.alerts()) == ("pending", {})
    callback = row | {"subscriptionType": "SubscriptionBilling", "status": 0, "amount": "1"}
    with pytest.raises(WireError, match="transferHash is empty"):
        wire.read_callback(Profile.load(), json.dumps(callback).encode())


def test_one_unreadable_currency_does_not_hide_the_others(world):
    items = [None, {"symbol": "NEW", "decimals": None}, {"symbol": "USDT", "decimals": "6"}]
    world.gateway.intercept = lambda *_: (200, {"code": 200, "data": items})
    assert [(each.symbol, each.decimals) for each in world.context.gateway.currencies(1)] == [
        ("USDT", 6)
    ]
    items[:] = [{"ticker": "USDT"}]
    with pytest.raises(WireError, match="received ticker"):
        world.context.gateway.currencies(1)


def test_profile_values_may_be_quoted_or_capitalised():
    Path("p.toml").write_text(
        'paging.first_page = " 0"\npaging.style = "Offset"\nformat.omits_nulls = "TRUE"'
    )
    profile = Profile.load(Path("p.toml"))
    keys = ("paging.first_page", "paging.style", "format.omits_nulls")
    assert [profile[key] for key in keys] == [0, "offset", True]
