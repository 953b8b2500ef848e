"""What is signed, compared with what eth-account and tronpy sign, and the check on a signature."""

from types import SimpleNamespace

import pytest
from eth_account import Account
from hypothesis import given
from hypothesis import strategies as st
from tronpy.keys import PrivateKey

from signer.evm.fees import Price
from signer.evm.wallet import Terms, Wallet
from signer.keys import CURVE_ORDER, KeyTrouble, LocalKey
from signer.keys.signing import checked

SECRETS = st.integers(1, CURVE_ORDER - 1).map(lambda number: number.to_bytes(32))
DIGESTS = st.binary(min_size=32, max_size=32)
NUMBERS = st.integers(0, 2**64 - 1)
CONTRACT = bytes(range(20))  # its first byte is zero, which a number would lose


@given(SECRETS, st.integers(1, 2**53), NUMBERS, NUMBERS, st.none() | NUMBERS, st.binary())
def test_an_evm_transaction_has_the_bytes_that_eth_account_gives(
    secret, network, nonce, fee, tip, data
):
    contract = SimpleNamespace(address=CONTRACT, call=SimpleNamespace(encode=lambda pairs: data))
    wallet, terms = (
        Wallet(LocalKey(secret), network, contract),
        Terms(21_000, Price(fee, tip), 0, 0),
    )
    ours = wallet.bill([], nonce, terms) if data else wallet.noop(nonce, terms)
    price = {"gasPrice": fee} if tip is None else {"maxFeePerGas": fee, "maxPriorityFeePerGas": tip}
    account = Account.from_key(secret)
    call = {"to": CONTRACT if data else account.address, "data": data, "value": 0, "gas": 21_000}
    theirs = account.sign_transaction({"chainId": network, "nonce": nonce, **call, **price})
    assert (ours.raw, ours.hash) == (theirs.raw_transaction, theirs.hash.to_0x_hex())


@given(SECRETS, DIGESTS)
def test_a_signature_is_tronpys_whichever_s_the_service_gave(secret, digest):
    key = LocalKey(secret)
    r, s, _ = signature = key.sign(digest)
    assert signature.packed().hex() == PrivateKey(secret).sign_msg_hash(digest).hex()
    assert checked(digest, r, CURVE_ORDER - s, key.address, "the key") == signature


@given(SECRETS, DIGESTS, st.integers(-1, 2**257), st.integers(-1, 2**257))
def test_numbers_that_are_not_this_keys_signature_are_refused(secret, digest, r, s):
    with pytest.raises(KeyTrouble, match="does not fit"):
        checked(digest, r, s, LocalKey(secret).address, "the key")


def test_a_signature_of_another_digest_is_refused():
    key = LocalKey(b"k" * 32)
    r, s, _ = key.sign(b"a" * 32)
    with pytest.raises(KeyTrouble, match="does not fit"):
        checked(b"b" * 32, r, s, key.address, "the key")
