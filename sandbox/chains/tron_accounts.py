"""Accounts on the TRON stand-in: their permissions, and how java-tron shows them."""

from collections.abc import Mapping
from dataclasses import dataclass

from sandbox.chains.tron_resources import FREE_BYTES_A_DAY, Resource, Resources
from sandbox.chains.tron_wire import TRIGGER, Json, write_address

SUN_PER_TRX = 10**6
# One bit for each kind of transaction. These are a new account's, contract calls among them.
OPERATIONS = bytes.fromhex("7fff1fc0033ec30f".ljust(64, "0"))
# A real network shares these totals out among all that is staked, so its rates move.
TOTALS: dict[Resource, int] = {"energy": 180_000_000_000, "bandwidth": 43_200_000_000}
PER_STAKED_TRX: dict[Resource, int] = {"energy": 10, "bandwidth": 2}
WINDOW = 28_800_000  # a day, in thousandths of a block


@dataclass(frozen=True)
class Permission:
    keys: Mapping[bytes, int]  # the weight of each address
    threshold: int = 1
    calls_contracts: bool = True


def permissions_of(owner: bytes, own: Mapping[int, bytes | Permission]) -> dict[int, Permission]:
    """A new account's owner (0) and active (2) permissions hold its own key."""
    given: dict[int, bytes | Permission] = {0: owner, 2: owner, **own}
    return {
        number: Permission({each: 1}) if isinstance(each, bytes) else each
        for number, each in given.items()
    }


def permissions_json(permissions: Mapping[int, Permission], visible: bool) -> Json:
    owner, *active = (_permission_json(*each, visible) for each in permissions.items())
    return {"owner_permission": owner, "active_permission": active}


def _permission_json(number: int, permission: Permission, visible: bool) -> Json:
    operations = int.from_bytes(OPERATIONS, "little") ^ (not permission.calls_contracts) << TRIGGER
    return {
        "type": number and "Active",
        "id": number,
        "permission_name": "active" if number else "owner",
        "threshold": permission.threshold,
        "operations": number and operations.to_bytes(32, "little").hex(),
        "keys": [
            {"address": write_address(key, visible), "weight": weight}
            for key, weight in permission.keys.items()
        ],
    }


def stakes_json(resources: Resources, address: bytes, now: int) -> Json:
    """The part of `getaccount` about staking. Stakes are in sun there."""

    def loans(resource: Resource) -> Json:
        field = f"delegated_frozenV2_balance_for_{resource}"
        return {
            field: _sun(resources.given(address, resource), resource),
            f"acquired_{field}": _sun(resources.received(address, resource), resource),
        }

    return {
        "net_usage": resources.used(address, "bandwidth", now),
        "free_net_usage": resources.used(address, "free_bandwidth", now),
        "net_window_size": WINDOW,
        "net_window_optimized": True,
        "account_resource": {
            "energy_usage": resources.used(address, "energy", now),
            "energy_window_size": WINDOW,
            "energy_window_optimized": True,
            **loans("energy"),
        },
        "frozenV2": [
            {"amount": _sun(resources.kept(address, "bandwidth"), "bandwidth")},
            {"type": "ENERGY", "amount": _sun(resources.kept(address, "energy"), "energy")},
            {"type": "TRON_POWER"},
        ],
        **loans("bandwidth"),
    }


def resources_json(resources: Resources, address: bytes, now: int) -> Json:
    staked = sum(_sun(resources.staked[address, each], each) for each in TOTALS)
    return {
        "freeNetUsed": resources.used(address, "free_bandwidth", now),
        "freeNetLimit": FREE_BYTES_A_DAY,
        "NetUsed": resources.used(address, "bandwidth", now),
        "NetLimit": resources.limit(address, "bandwidth"),
        "TotalNetLimit": TOTALS["bandwidth"],
        "TotalNetWeight": TOTALS["bandwidth"] // PER_STAKED_TRX["bandwidth"],
        "tronPowerLimit": staked // SUN_PER_TRX,
        "EnergyUsed": resources.used(address, "energy", now),
        "EnergyLimit": resources.limit(address, "energy"),
        "TotalEnergyLimit": TOTALS["energy"],
        "TotalEnergyWeight": TOTALS["energy"] // PER_STAKED_TRX["energy"],
    }


def _sun(amount: int, resource: Resource) -> int:
    return amount * SUN_PER_TRX // PER_STAKED_TRX[resource]
