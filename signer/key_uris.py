"""Where a key service keeps a key: a PKCS#11 URI (RFC 7512), or `awskms:` and a key's name.

No error quotes a value, since a misplaced one may be a PIN or a private key.
"""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self
from urllib.parse import unquote_to_bytes

MAX_LENGTH = 4096
_TOKEN_ATTRIBUTES = (
    "token",
    "serial",
    "manufacturer",
    "model",
    "slot-id",
    "slot-description",
    "slot-manufacturer",
    "library-description",
    "library-manufacturer",
    "library-version",
)
_PATH_ATTRIBUTES = (*_TOKEN_ATTRIBUTES, "object", "id", "type")
_QUERY_ATTRIBUTES = ("module-path", "pin-source")
_KMS_ID = r"(?:[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}|mrk-[0-9a-f]{32})"
_KMS_ALIAS = r"alias/[A-Za-z0-9/_-]{1,250}"
_KMS_ARN = rf"arn:aws[a-z-]*:kms:(?P<region>[a-z0-9-]+):[0-9]{{12}}:(?:key/{_KMS_ID}|{_KMS_ALIAS})"


@dataclass(frozen=True)
class TokenUri:
    module: Path
    token: dict[str, str]  # the attributes that pick the token
    label: str | None
    id: bytes | None
    pin_file: Path | None

    @property
    def names_a_key(self) -> bool:
        return bool(self.label or self.id)

    @property
    def token_name(self) -> str:
        name = self.token.get("token") or self.token.get("serial")
        return f'the PKCS#11 token "{name}"' if name else f"the PKCS#11 token of {self.module.name}"

    def __str__(self) -> str:
        if not self.names_a_key:
            return self.token_name
        which = f'"{self.label}"' if self.label else f"with ID {(self.id or b'').hex()}"
        return f"the key {which} in {self.token_name}"

    def relative_to(self, folder: Path) -> Self:
        """A module's bare name is left for the system's loader to find."""
        bare = len(self.module.parts) == 1 and not (folder / self.module).exists()
        return replace(
            self,
            module=self.module if bare else folder / self.module.expanduser(),
            pin_file=self.pin_file and folder / self.pin_file.expanduser(),
        )


@dataclass(frozen=True)
class KmsUri:
    key_id: str
    region: str | None  # an ARN states it

    def __str__(self) -> str:
        return f"the AWS KMS key {self.key_id}"

    def relative_to(self, folder: Path) -> Self:
        return self


KeyUri = TokenUri | KmsUri


def is_uri(text: str) -> bool:
    return text.strip().lower().startswith(("pkcs11:", "awskms:"))


def parse(text: object) -> KeyUri:
    """Raises `ValueError`."""
    if not isinstance(text, str) or not is_uri(text):
        raise ValueError("must start with pkcs11: or awskms:; a file goes in keystore")
    if len(text) > MAX_LENGTH:
        raise ValueError(f"is longer than the limit of {MAX_LENGTH} characters")
    scheme, _, rest = text.strip().partition(":")
    return _token_uri(rest) if scheme.lower() == "pkcs11" else _kms_uri(rest)


def _kms_uri(text: str) -> KmsUri:
    name = text.strip().lstrip("/")  # other programs write awskms:///alias/name
    if match := re.fullmatch(f"{_KMS_ID}|{_KMS_ALIAS}|{_KMS_ARN}", name):
        return KmsUri(name, match["region"])
    raise ValueError("awskms: must be followed by a key's ARN or ID, or by alias/NAME")


def _token_uri(text: str) -> TokenUri:
    if "pin-value" in text.lower():
        raise ValueError("must not hold the PIN; use SIGNER_PKCS11_PIN, or pin-source for a file")
    before, _, after = text.partition("?")
    raw = _attributes(before, ";", _PATH_ATTRIBUTES, "before")
    key_id = raw.pop("id", None)
    raw |= _attributes(after, "&", _QUERY_ATTRIBUTES, "after")
    found = {name: _text(name, value) for name, value in raw.items()}
    if not found.get("module-path"):
        raise ValueError("needs ?module-path= and the path of the token's PKCS#11 library")
    if found.get("type", "private") not in ("private", "public"):
        raise ValueError("type must be private, or left out")
    pin_file = re.sub(r"^file:(//(localhost)?(?=/))?", "", found.get("pin-source", ""))
    if pin_file.startswith("|"):
        raise ValueError("pin-source must be a file; no program is run")
    return TokenUri(
        module=Path(found["module-path"]),
        token={name: found[name] for name in _TOKEN_ATTRIBUTES if name in found},
        label=found.get("object") or None,
        id=key_id or None,
        pin_file=Path(pin_file) if pin_file else None,
    )


def _attributes(text: str, separator: str, known: tuple[str, ...], side: str) -> dict[str, bytes]:
    found: dict[str, bytes] = {}
    for part in filter(None, map(str.strip, text.split(separator))):
        name, equals, value = part.partition("=")
        name = name.strip().lower()
        if not equals or name not in known:
            raise ValueError(
                f"{side} the ? it takes only NAME=VALUE, joined by {separator} and named"
                f" {', '.join(known)}"
            )
        if name in found:
            raise ValueError(f"gives {name} twice")
        if re.search("%(?![0-9a-fA-F]{2})", value):
            raise ValueError(f"{name} has a % without two hex digits; write the sign itself as %25")
        found[name] = unquote_to_bytes(value.strip())
    return found


def _text(name: str, value: bytes) -> str:
    text = value.decode(errors="surrogateescape")
    if not text.isprintable():
        raise ValueError(f"{name} must be printable UTF-8")
    return text
