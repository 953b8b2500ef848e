import pytest
from eth_abi import encode
from eth_utils import keccak
from hypothesis import given
from hypothesis import strategies as st

from contracts_abi import reference
from contracts_abi.call import AbiError, Pair, selector
from contracts_abi.events import REFERENCE_EVENTS, EventNames, EventReader, Log, Verdict
from contracts_abi.reverts import RevertReader

CONTRACT = b"\xc0" * 20
ONE, TWO = Pair(1, b"\x01" * 32), Pair(2, b"\x02" * 32)
FAILED = keccak(text="ChargeFailed(uint256,bytes32,string)")
CHARGED = keccak(text="Charged(uint256,bytes32,address,uint256,uint256)")


def entry(kind, name, **fields):
    inputs = [{"name": field, "type": type_} for field, type_ in fields.items()]
    return {"type": kind, "name": name, "inputs": inputs}


VENDOR = [
    entry("event", "Paid", amounts="uint256[2]", memo="string", id="uint64"),
    entry("event", "Missed", id="uint64", why="bytes"),
    entry("error", "TooEarly", until="uint256", who="bytes2"),
]
NAMES = EventNames("Paid", "Missed", "id", "", "why")


def charged(pair, address=CONTRACT):
    return Log(address, [CHARGED, pair.subscription_id.to_bytes(32)], pair.user_hash + bytes(96))


def failed(pair, reason):
    data = encode(["bytes32", "string"], [pair.user_hash, reason])
    return Log(CONTRACT, [FAILED, pair.subscription_id.to_bytes(32)], data)


def test_the_default_events_are_those_of_the_reference_contract():
    compiled = {each.get("name"): each for each in reference.load("Billing").abi}
    for event in REFERENCE_EVENTS:
        assert event["inputs"] == compiled[event["name"]]["inputs"]


def test_each_pair_is_judged_by_the_contracts_own_logs():
    impostor, stranger = charged(TWO, b"\xee" * 20), charged(Pair(2, ONE.user_hash))
    logs = [charged(ONE), failed(ONE, "not due"), impostor, stranger, failed(TWO, "no")]
    verdicts = EventReader().judge(CONTRACT, [ONE, TWO], [*logs, Log(CONTRACT, [], b"")])
    assert verdicts == {ONE: Verdict(True), TWO: Verdict(False, "no")}


def test_other_names_and_layouts_come_from_the_abi():
    error = selector("TooEarly(uint256,bytes2)") + encode(["uint256", "bytes2"], [9, b"\xab\xcd"])
    paid = encode(["uint256[2]", "string", "uint64"], [[2, 2], "x", 1])
    logs = [
        Log(CONTRACT, [keccak(text="Paid(uint256[2],string,uint64)")], paid),
        Log(CONTRACT, [keccak(text="Missed(uint64,bytes)")], encode(["uint", "bytes"], [2, error])),
    ]
    reader = EventReader(VENDOR, NAMES)
    expected = {ONE: Verdict(True), TWO: Verdict(False, "TooEarly(9, 0xabcd)")}
    assert reader.judge(CONTRACT, [ONE, TWO], logs) == expected
    # With no hash in the event, an ID that two pairs share tells nothing.
    assert reader.judge(CONTRACT, [ONE, Pair(1, TWO.user_hash)], logs) == {}


def test_the_default_names_are_looked_up_in_a_given_abi():
    abi = [entry("event", "Charged", userHash="bytes32", subscriptionId="uint256")]
    log = Log(CONTRACT, [keccak(text="Charged(bytes32,uint256)")], ONE.user_hash + (1).to_bytes(32))
    assert EventReader(abi).judge(CONTRACT, [ONE], [log]) == {ONE: Verdict(True)}
    assert EventReader(VENDOR).judge(CONTRACT, [ONE], [charged(ONE)]) == {}


@pytest.mark.parametrize(
    ("names", "problem"),
    [
        (EventNames("Billed"), "no event Billed"),
        (EventNames("Paid"), "no field subscriptionId, only amounts, memo, id"),
        (EventNames("Paid", id_field="memo"), "cannot be read"),
        (EventNames("Paid", "", "", ""), "id_field or a hash_field"),
    ],
)
def test_names_that_do_not_fit_the_abi_are_refused(names, problem):
    with pytest.raises(AbiError, match=problem):
        EventReader(VENDOR, names)


@given(st.integers(0, 97))
def test_a_log_that_is_cut_short_gives_no_verdict(length):
    log = failed(ONE, "no")
    assert EventReader().judge(CONTRACT, [ONE], [log._replace(data=log.data[:length])]) == {}


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"", ""),
        (selector("Error(string)") + encode(["string"], ["paused"]), "paused"),
        (selector("Error(string)") + encode(["bytes"], [b"\xffx" * 500]), "\ufffdx" * 150),
        (selector("Error(string)") + b"\xff" * 64, "error 0x08c379a0"),
        (selector("Panic(uint256)") + (17).to_bytes(32), "Panic(17)"),
        (
            bytes.fromhex("e450d38c") + encode(["address", "uint", "uint"], [CONTRACT, 1, 2]),
            f"ERC20InsufficientBalance(0x{CONTRACT.hex()}, 1, 2)",
        ),
        (b"\x12\x34\x56\x78\x00", "error 0x12345678"),
    ],
    ids=["none", "text", "long", "broken", "panic", "ERC-6093", "unknown"],
)
def test_revert_data_becomes_a_reason(data, reason):
    assert RevertReader().reason(data) == reason
