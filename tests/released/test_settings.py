"""Released settings files, signer configurations and wire profiles keep their meaning."""

from contextlib import closing

import pytest

from sandbox.shop import Shop
from sandbox.stack import Stack
from tests.merchant.world import World
from tests.released import settings
from tests.released.files import differences, read_json


@pytest.mark.parametrize("name", ["init", "every-key"])
def test_files_mean_what_they_meant(release, name):
    folder = release / "settings" / name
    assert list(differences(read_json(folder / "meaning.json"), settings.meaning(folder))) == []


def test_copy_of_the_whole_default_profile_still_bills(release):
    profile = str(release / "settings/default-profile.toml")
    with closing(World("sqlite:///merchant.db", PAY_PROFILE=profile)) as world:
        assert world.active()["status"] == "active"


def test_profile_for_another_dialect_still_bills(release):
    env = {"PAY_PROFILE": str(release / "settings/second-profile.toml")}
    with Stack(dialect="second", signer_kind="vendor", merchant_env=env) as stack:
        shop = Shop(stack)
        shop.subscribe(shop.create_plan("evm", "9.99"), "wallet-1")
        shop.settle()
        assert (shop.books("evm").payments, shop.books("evm").booked) == (1, 9_990_000)
