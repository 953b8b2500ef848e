"""Wallet keys: in this process, in a PKCS#11 token or in AWS KMS. Each signs only digests."""

from signer.keys.keyring import Keyring
from signer.keys.local import (
    key_from_env,
    parse_key,
    read_keystore,
    read_password,
    require_keystore,
    stated_address,
    write_keystore,
)
from signer.keys.remote import RemoteKey
from signer.keys.signing import CURVE_ORDER, Key, KeyTrouble, LocalKey, Signature, address_of

__all__ = [
    "CURVE_ORDER",
    "Key",
    "KeyTrouble",
    "Keyring",
    "LocalKey",
    "RemoteKey",
    "Signature",
    "address_of",
    "key_from_env",
    "parse_key",
    "read_keystore",
    "read_password",
    "require_keystore",
    "stated_address",
    "write_keystore",
]
