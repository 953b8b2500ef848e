import pytest
from eth_abi import encode
from hypothesis import given
from hypothesis import strategies as st

from contracts_abi.call import HASHES, IDS, AbiError, BillingCall, Pair, selector

PAIRS = [Pair(1, b"\x01" * 32), Pair(2**64 + 5, b"\x02" * 32)]
CHARGE = "charge(uint256[],bytes32[])"


def call(function, arguments=None):
    return BillingCall(function, arguments, lambda text: bytes.fromhex(text[2:]))


@given(st.lists(st.builds(Pair, st.integers(0, 2**256 - 1), st.binary(min_size=32, max_size=32))))
def test_pairs_survive_the_two_arrays(pairs):
    assert call(CHARGE).decode(call(CHARGE).encode(pairs)) == pairs


def test_a_signature_may_be_written_as_explorers_show_it():
    written = " function charge(uint[] calldata ids, bytes32[] hashes)"
    assert call(written).selector.hex() == "0fc86f40"


def test_arguments_may_come_in_any_order_among_constants():
    types = ["address", "bytes32[]", "uint256", "uint128[]", "bool", "bytes", "string", "uint8[]"]
    function = f"bill({','.join(types)})"
    arguments = ["0x" + "11" * 20, HASHES, str(2**70), IDS, True, "0xbeef", "0x1", [1, "0x2"]]
    ids, hashes = zip(*PAIRS, strict=True)
    values = [b"\x11" * 20, hashes, 2**70, ids, True, b"\xbe\xef", "0x1", [1, 2]]
    assert call(function, arguments).encode(PAIRS) == selector(function) + encode(types, values)
    assert call("f(bytes32[],uint128[])").encode(PAIRS)[4:] == encode(types[1:4:2], [hashes, ids])


@pytest.mark.parametrize(
    ("function", "arguments", "problem"),
    [
        ("charge", None, "must look like"),
        ("charge(uint256[],)", None, "must look like"),
        ("charge(uint257[],bytes32[])", None, "unknown type"),
        ("charge(uint256[],bytes32[],bool)", None, "set arguments"),
        ("charge(uint256[],address[])", None, "must be a uint array"),
        (CHARGE, [IDS], "has 1 entries"),
        (CHARGE, [IDS, IDS], "once each"),
        (CHARGE, [HASHES, IDS], "must be a uint array"),
        ("f(uint256[],bytes32[],uint8)", [IDS, HASHES, 256], "not a valid uint8"),
        ("f(uint256[],bytes32[],address)", [IDS, HASHES, "me!"], "not a valid address"),
    ],
)
def test_a_call_that_cannot_carry_pairs_is_refused(function, arguments, problem):
    with pytest.raises(AbiError, match=problem):
        call(function, arguments)


def test_other_data_is_not_a_billing_call():
    charge = call(CHARGE)
    unequal = charge.selector + encode(["uint256[]", "bytes32[]"], [[1], []])
    for data in (b"", b"\0" + charge.encode(PAIRS)[1:], charge.encode(PAIRS)[:-1], unequal):
        assert charge.decode(data) is None
