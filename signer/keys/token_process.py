"""The only code that loads a PKCS#11 module. `token.py` runs it as a process for each key.

A module is a vendor's native code. In the signer's own process, one that hangs could not be
interrupted, one that crashes would stop every chain, and all keys would wait on one lock.
It answers JSON lines on the socket that is its standard input, and imports nothing of ours.
"""

import json
import secrets
import socket
from contextlib import suppress
from typing import Any

import pkcs11
from pkcs11 import Attribute, KeyType, Mechanism, MechanismFlag, ObjectClass, TokenFlag
from pkcs11.util.ec import encode_named_curve_parameters

SECP256K1 = encode_named_curve_parameters("secp256k1")
DER_POINT = b"\x04\x41"  # an octet string of 65 bytes; some modules leave it off
# Stated in full, since an imported key gets none of it by default.
ONLY_SIGNS = {
    Attribute.PRIVATE: True,
    Attribute.SENSITIVE: True,
    Attribute.EXTRACTABLE: False,
    Attribute.SIGN: True,
    Attribute.DECRYPT: False,
    Attribute.UNWRAP: False,
    Attribute.DERIVE: False,
}
PUBLIC = {Attribute.PRIVATE: False, Attribute.VERIFY: True}


class NoModule(Exception):
    pass


class KeyExists(Exception):
    pass


class WrongCurve(Exception):
    pass


class Session:
    """Its public methods are the requests. Bytes travel as hex."""

    def __init__(self) -> None:
        self._token: Any = None
        self._session: Any = None
        self._key: Any = None
        self._names: dict[Attribute, Any] = {}

    def find(
        self, module: str, token: dict[str, str], label: str | None, key_id: str | None
    ) -> dict[str, Any]:
        try:
            library = pkcs11.lib(module)
        except pkcs11.PKCS11Error as error:
            if type(error) is pkcs11.PKCS11Error and "while loading" in str(error):
                raise NoModule from None
            raise
        found = [
            each
            for each in library.get_tokens(token_flags=TokenFlag.TOKEN_INITIALIZED)
            if token.items() <= _attributes(library, each).items()
        ]
        if len(found) != 1:
            raise pkcs11.MultipleTokensReturned if found else pkcs11.NoSuchToken
        self._token = found[0]
        names = {Attribute.LABEL: label, Attribute.ID: key_id and bytes.fromhex(key_id)}
        self._names = {name: value for name, value in names.items() if value}
        return {
            "identity": f"{self._token.serial.hex()} {self._token.label}",
            "flags": [flag.name for flag in TokenFlag if flag & self._token.flags],
        }

    def open(self, pin: str | None, write: bool) -> None:
        self._session = self._token.open(rw=write, user_pin=pin)

    def sign(self, digest: str) -> str:
        return str(self._private().sign(bytes.fromhex(digest), mechanism=Mechanism.ECDSA).hex())

    def can_be_exported(self) -> bool:
        key = self._private()
        return bool(key[Attribute.EXTRACTABLE] or not key[Attribute.SENSITIVE])

    def public_keys(self) -> list[tuple[str, str]]:
        """The name and point of each."""
        wanted = {Attribute.CLASS: ObjectClass.PUBLIC_KEY, Attribute.KEY_TYPE: KeyType.EC}
        keys = self._search(wanted | self._names)
        usable = [key for key in keys if key[Attribute.EC_PARAMS] == SECP256K1]
        if keys and not usable:
            raise WrongCurve
        return sorted((key.label or key.id.hex(), _point(key)) for key in usable)

    def generate(self) -> str:
        names = self._new_names()
        curve = {Attribute.EC_PARAMS: SECP256K1}
        public, _ = self._session.create_domain_parameters(
            KeyType.EC, curve, local=True
        ).generate_keypair(
            store=True,
            capabilities=MechanismFlag.SIGN | MechanismFlag.VERIFY,
            public_template=names | PUBLIC,
            private_template=names | ONLY_SIGNS,
        )
        return _point(public)

    def store(self, secret: str, point: str) -> None:
        both = self._new_names() | {
            Attribute.TOKEN: True,
            Attribute.KEY_TYPE: KeyType.EC,
            Attribute.EC_PARAMS: SECP256K1,
        }
        private = {Attribute.CLASS: ObjectClass.PRIVATE_KEY, Attribute.VALUE: bytes.fromhex(secret)}
        public = {
            Attribute.CLASS: ObjectClass.PUBLIC_KEY,
            Attribute.EC_POINT: DER_POINT + bytes.fromhex(point),
        }
        stored = self._session.create_object(both | private | ONLY_SIGNS)
        try:
            self._session.create_object(both | public | PUBLIC)
        except pkcs11.PKCS11Error:
            stored.destroy()  # half a pair would block the next try
            raise

    def close(self) -> None:
        if self._session:
            self._session.close()

    def _new_names(self) -> dict[Attribute, Any]:
        """Either name alone must go on finding just one key."""
        if any(self._search({name: value}) for name, value in self._names.items()):
            raise KeyExists
        return {Attribute.ID: secrets.token_bytes(8)} | self._names

    def _private(self) -> Any:
        if self._key is None:
            keys = self._search({Attribute.CLASS: ObjectClass.PRIVATE_KEY} | self._names)
            if len(keys) != 1:
                raise pkcs11.MultipleObjectsReturned if keys else pkcs11.NoSuchKey
            if keys[0].key_type != KeyType.EC or keys[0][Attribute.EC_PARAMS] != SECP256K1:
                raise WrongCurve
            self._key = keys[0]
        return self._key

    def _search(self, attributes: dict[Attribute, Any]) -> list[Any]:
        return list(self._session.get_objects(attributes))


def _attributes(library: Any, token: Any) -> dict[str, str]:
    """By their names in RFC 7512."""
    return {
        "token": token.label,
        "serial": token.serial.decode(errors="replace"),
        "manufacturer": token.manufacturer_id,
        "model": token.model,
        "slot-id": str(token.slot.slot_id),
        "slot-description": token.slot.slot_description,
        "slot-manufacturer": token.slot.manufacturer_id,
        "library-description": library.library_description,
        "library-manufacturer": library.manufacturer_id,
        "library-version": "{}.{}".format(*library.library_version),
    }


def _point(key: Any) -> str:
    point: bytes = key[Attribute.EC_POINT]
    return (point if len(point) in (33, 65) else point[2:]).hex()


def main() -> None:
    session = Session()
    with socket.socket(fileno=0) as link, link.makefile("rb") as requests:
        link.setblocking(True)
        link.sendall(b'{"result": "ready"}\n')
        for line in requests:
            name, arguments = json.loads(line)
            try:
                reply = {"result": getattr(session, name)(*arguments)}
            except Exception as error:  # only its name, so that no reply can hold the PIN
                reply = {"error": type(error).__name__}
            link.sendall(json.dumps(reply).encode() + b"\n")
    with suppress(pkcs11.PKCS11Error):
        session.close()


if __name__ == "__main__":
    main()
