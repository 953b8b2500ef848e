"""Reading java-tron's replies. They leave out every field that is zero."""

from typing import Any, NamedTuple

from contracts_abi.events import Log
from signer.addresses import TRON
from signer.chain import PastCall
from signer.rpc.link import BadAnswer

Json = dict[str, Any]

CONTRACT_CALLS = 1 << 31  # their bit among a permission's operations


class Block(NamedTuple):
    number: int
    id: bytes
    timestamp: int  # in milliseconds
    transactions: dict[str, Json]  # by ID

    @property
    def seconds(self) -> float:
        return self.timestamp / 1000


class Simulation(NamedTuple):
    succeeded: bool
    output: bytes
    energy: int
    logs: list[Log]


class Info(NamedTuple):
    result: str
    block: int
    block_time: int  # in milliseconds
    fee: int
    output: bytes
    logs: list[Log]
    energy: int
    staked_energy: int  # the part of it that the caller's stake paid for
    energy_fee: int
    bandwidth: int  # zero if TRX paid for it


class Prices(NamedTuple):
    energy: int
    byte: int
    max_fee_limit: int | None


class Permission(NamedTuple):
    weights: dict[bytes, int]
    threshold: int
    calls_contracts: bool


class Account(NamedTuple):
    balance: int
    permissions: dict[int, Permission]  # empty for an account that has never been given any


class Stakes(NamedTuple):
    """Each is what is left, then the daily limit. Delegated resources are included."""

    energy: int
    energy_limit: int
    bandwidth: int
    bandwidth_limit: int
    free_bandwidth: int
    free_bandwidth_limit: int


class Deployment(NamedTuple):
    code: bytes
    deployer: bytes
    deployer_percent: int  # of each call's energy, while the deployer's stake lasts
    deployer_limit: int


def message(reply: Json) -> str:
    """Hex of UTF-8 on some routes and versions, and plain text on others."""
    text = str(reply.get("message", ""))
    try:
        return bytes.fromhex(text).decode()
    except ValueError:
        return text


def block(reply: Json) -> Block:
    header = reply["block_header"]["raw_data"]
    return Block(
        _amount(header, "number"),
        int(reply["blockID"], 16).to_bytes(32),
        _amount(header, "timestamp"),
        {each["txID"]: each for each in reply.get("transactions", [])},
    )


def info(reply: Json) -> Info:
    receipt = reply["receipt"]
    return Info(
        result=receipt["result"],
        block=_amount(reply, "blockNumber"),
        block_time=_amount(reply, "blockTimeStamp"),
        fee=_amount(reply, "fee"),
        output=_output(reply, "contractResult"),
        logs=_logs(reply.get("log", [])),
        energy=_amount(receipt, "energy_usage_total"),
        staked_energy=_amount(receipt, "energy_usage"),
        energy_fee=_amount(receipt, "energy_fee"),
        bandwidth=_amount(receipt, "net_usage"),
    )


def simulation(reply: Json) -> Simulation | None:
    """None if the node ran out of time."""
    status = reply["result"]
    said = message(status)
    if "OutOfTime" in said or "CPU timeout" in said:
        return None
    if "not support constant" in said:
        raise BadAnswer(said, remedy="set vm.supportConstant = true in the node's configuration")
    # A revert still has `result: true`; a fault inside the VM names its Java class.
    marks = reply.get("transaction", {}).get("ret", [])
    failed = any(mark.get("ret") == "FAILED" for mark in marks) or any(
        sign in said for sign in ("REVERT", "Program$", "Smart contract is not exist")
    )
    # The node's own cap on a simulation's energy, which says nothing about any payer.
    if failed and ("OutOfEnergy" in said or "Not enough energy" in said):
        return None
    if not failed and status.get("result") is not True:
        raise BadAnswer(f"{status.get('code')}: {said}")
    output = _output(reply, "constant_result")
    return Simulation(
        not failed, output, _amount(reply, "energy_used"), _logs(reply.get("logs", []))
    )


def prices(reply: Json) -> Prices:
    found = {each["key"]: int(each.get("value", 0)) for each in reply["chainParameter"]}
    if found["getEnergyFee"] <= 0 or found["getTransactionFee"] < 0:
        raise BadAnswer("gave a price of energy or bandwidth that cannot be right")
    return Prices(found["getEnergyFee"], found["getTransactionFee"], found.get("getMaxFeeLimit"))


def account(reply: Json) -> Account:
    listed = [reply.get("owner_permission"), *reply.get("active_permission", [])]
    permissions = {_amount(each, "id"): _permission(each) for each in listed if each}
    return Account(_amount(reply, "balance"), permissions)


def stakes(reply: Json) -> Stakes:
    def left_and_limit(name: str) -> tuple[int, int]:
        limit = _amount(reply, f"{name}Limit")
        return max(0, limit - _amount(reply, f"{name}Used")), limit

    return Stakes(*left_and_limit("Energy"), *left_and_limit("Net"), *left_and_limit("freeNet"))


def deployment(reply: Json) -> Deployment:
    terms = reply.get("smart_contract", {})
    deployer = terms.get("origin_address")
    return Deployment(
        bytes.fromhex(reply.get("runtimecode", "")),
        TRON.parse(deployer) if deployer else b"",
        max(0, 100 - _amount(terms, "consume_user_resource_percent")) if deployer else 0,
        _amount(terms, "origin_energy_limit"),
    )


def past_call(transaction: Json) -> PastCall:
    value = transaction["raw_data"]["contract"][0]["parameter"]["value"]
    sender, contract = value.get("owner_address"), value.get("contract_address")
    return PastCall(
        TRON.parse(sender) if sender else b"",  # a shielded transfer has none
        TRON.parse(contract) if contract else b"",
        bytes.fromhex(value.get("data", "")),
    )


def _permission(entry: Json) -> Permission:
    operations = int.from_bytes(bytes.fromhex(entry.get("operations", "")), "little")
    return Permission(
        {TRON.parse(key["address"]): _amount(key, "weight") for key in entry.get("keys", [])},
        _amount(entry, "threshold"),
        not entry.get("id") or bool(operations & CONTRACT_CALLS),  # the owner's may do anything
    )


def _amount(reply: Json, field: str) -> int:
    if not 0 <= (number := int(reply.get(field, 0))) < 1 << 63:
        raise ValueError("out of range")
    return number


def _logs(entries: list[Json]) -> list[Log]:
    return [
        Log(
            bytes.fromhex(entry["address"])[-20:],
            [*map(bytes.fromhex, entry.get("topics", []))],
            bytes.fromhex(entry.get("data", "")),
        )
        for entry in entries
    ]


def _output(reply: Json, field: str) -> bytes:
    return bytes.fromhex("".join(reply.get(field, [])[:1]))
