"""The layouts that are written out by hand, against eth-abi."""

import pytest
from eth_abi.abi import encode

from contracts_abi import erc20, multicall

TOKEN, WALLET, SPENDER = (bytes([number]) * 20 for number in (1, 2, 3))
DATA = [b"", b"a", b"b" * 32, b"c" * 68]
ANSWER = encode(["(bool,bytes)[]"], [[(data != b"a", data) for data in DATA]])


@pytest.mark.parametrize("data", [[], DATA])
def test_reads_are_encoded_as_the_abi_says(data):
    expected = encode(["(address,bool,bytes)[]"], [[(TOKEN, True, each) for each in data]])
    assert (
        multicall.aggregate([(TOKEN, each) for each in data]).hex() == f"82ad56cb{expected.hex()}"
    )


def test_token_calls_are_encoded_as_the_abi_says():
    both = encode(["address"] * 2, [WALLET, SPENDER])
    assert erc20.balance_of(WALLET).hex() == f"70a08231{both[:32].hex()}"
    assert erc20.allowance(WALLET, SPENDER).hex() == f"dd62ed3e{both.hex()}"


def test_read_that_failed_gives_nothing():
    assert multicall.results(ANSWER, 4) == [b"", b"", *DATA[2:]]


def test_answer_of_another_shape_is_no_answer():
    assert multicall.results(ANSWER, 3) is None
    assert multicall.results(b"\xff" * 320, 4) is None
    for length in range(len(ANSWER) - 28):  # the rest is the last one's padding
        assert multicall.results(ANSWER[:length], 4) is None
