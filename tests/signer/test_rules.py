"""The parts that need no node: isolation, fee bumps and the clients' error messages."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from signer import isolation, reasons
from signer.evm.errors import Refusal, RpcError
from signer.evm.fees import Price, bumped


class Contract:
    """Reverts for the first bad item, and counts its calls."""

    def __init__(self, bad, when_empty=None):
        self.bad, self.when_empty, self.calls = bad, when_empty, 0

    def __call__(self, items):
        self.calls += 1
        if not items:
            return self.when_empty
        return next((self.bad[item] for item in items if item in self.bad), None)


def as_given(item, reason):
    return reason


@given(st.lists(st.booleans(), min_size=1, max_size=200))
def test_exactly_the_bad_items_are_found_each_with_its_own_reason(flags):
    bad = {n: f"reason {n}" for n, flag in enumerate(flags) if flag}
    assert isolation.culprits(range(len(flags)), Contract(bad)) == list(bad.items())


def test_one_bad_item_costs_few_calls_and_a_batch_of_them_about_one_each():
    for position in range(200):
        contract = Contract({position: ""})
        isolation.culprits(range(200), contract)
        assert contract.calls <= 17
    contract = Contract(dict.fromkeys(range(200), ""))
    isolation.culprits(range(200), contract)
    assert contract.calls <= 208


@pytest.mark.parametrize(
    ("reason", "when_empty", "whole"),
    [
        ("paused", "paused", True),
        ("operator balance too low", "operator balance too low", True),
        ("paused", "empty batch", True),
        ("Pausable: paused", None, True),
        ("", "", True),
        ("insufficient balance", "empty batch", False),
        ("not due", None, False),
    ],
)
def test_a_fault_of_the_call_is_told_from_many_bad_items(reason, when_empty, whole):
    contract = Contract(dict.fromkeys(range(200), reason), when_empty)
    assert isolation.refuses_all(range(200), reason, contract, as_given) is whole
    assert contract.calls <= 7


def test_a_contract_that_silently_refuses_empty_batches_still_has_its_items_isolated():
    assert not isolation.refuses_all(range(20), "", Contract({3: ""}, ""), as_given)


def test_our_own_faults_lose_the_words_that_start_dunning():
    assert reasons.ours("Low BALANCE, no allowance") == "Low funds, no limit"


FEES = st.integers(0, 10**12)


@given(FEES, FEES, FEES, FEES, FEES)
def test_a_bump_is_a_tenth_more_in_both_fields_and_within_the_cap(tip, base, going, extra, cap):
    old = Price(tip + base, tip)
    new = bumped(old, Price(going + extra, going), cap)
    if new is None:
        assert max(old.max_fee * 11, old.max_fee * 10 + 10) > cap * 10
    else:
        assert old.tip < new.tip <= new.max_fee <= cap
        assert new.max_fee * 10 >= old.max_fee * 11
        assert new.tip * 10 >= old.tip * 11


MESSAGES = {
    Refusal.DUPLICATE: "already known|AlreadyKnown|Known transaction|existing tx with same hash"
    "|existing txn with same hash|transaction already imported",
    Refusal.NONCE_USED: "nonce too low: next nonce 5, tx nonce 4|Nonce too low|OldNonce",
    Refusal.NONCE_GAP: "Nonce too high|nonce too far in future|NonceGap"
    "|Transaction nonce is too distant from current sender nonce",
    Refusal.BUMP_TOO_SMALL: "Replacement transaction underpriced|could not replace existing tx"
    "|ReplacementNotAllowed",
    Refusal.FEE_TOO_LOW: "transaction underpriced|fee too low|FeeTooLow|FeeTooLowToCompete"
    "|Transaction gas price is too low|gas price too low"
    "|transaction gas price below minimum: gas tip cap 1, minimum needed 2"
    "|max fee per gas less than block base fee|Gas price below current base fee",
    Refusal.NO_FUNDS: "insufficient funds for gas * price + value"
    "|Upfront cost exceeds account balance|InsufficientFunds, Account balance: 3",
    Refusal.GAS_TOO_LOW: "intrinsic gas too low: gas 21000, minimum needed 22276|IntrinsicGas"
    "|Intrinsic gas exceeds gas limit|insufficient gas for floor data gas cost: gas 40000",
    Refusal.GAS_TOO_HIGH: "exceeds block gas limit|gas limit reached|gas limit is too high"
    "|GasLimitExceeded|exceeds maximum per-transaction gas limit"
    "|transaction gas limit too high (cap: 16777216, tx: 16777217)",
    Refusal.OVER_FEE_CAP: "tx fee (1.06 ether) exceeds the configured cap (1.00 ether)"
    "|Transaction fee cap exceeded",
    None: "txpool is full|pending sub-pool is full|node is syncing|unknown transaction type",
}


@pytest.mark.parametrize("meaning", MESSAGES)
def test_every_clients_wording_is_understood(meaning):
    for message in MESSAGES[meaning].split("|"):
        assert RpcError({"message": message}).refusal() is meaning, message


@pytest.mark.parametrize("data", ["0x12ab", {"data": "0x12ab"}, "Reverted 0x12ab"])
def test_revert_data_is_found_where_each_client_puts_it(data):
    error = RpcError({"code": -32015, "message": "VM execution error.", "data": data})
    assert (error.failed_in_execution(), error.revert_data()) == (True, b"\x12\xab")
