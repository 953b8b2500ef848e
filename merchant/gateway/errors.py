"""Gateway failures, by what the caller should do about them."""

from collections.abc import Mapping
from typing import Any

from merchant.gateway import names


class GatewayError(Exception):
    """`code` and `msg` are the gateway's own, where it sent them."""

    def __init__(self, message: str, *, code: object = None, msg: str | None = None) -> None:
        super().__init__(message)
        self.code = code
        self.msg = msg


class GatewayUnavailable(GatewayError):
    """No usable answer came. A read may be tried again."""


class GatewayCrashed(GatewayUnavailable):
    """It answered HTTP 500 itself, as a server may to a missing field or one of the wrong type."""


class GatewayRefused(GatewayError):
    """The gateway understood the request and said no."""


class GatewayUnauthorized(GatewayRefused):
    """The credentials or this host's clock are wrong."""


class GatewayBlocked(GatewayRefused):
    """Access was denied, but not in the gateway's format: probably by a proxy or firewall."""


class WireError(GatewayError):
    """A reply or callback does not fit the wire profile. Correct the profile at `key`.

    `read_as` is the list or type of callback, and the general key that `key` may stand in for.
    """

    def __init__(
        self,
        problem: str,
        *,
        key: str,
        received: Mapping[str, Any],
        read_as: tuple[str | None, str] | None = None,
    ) -> None:
        paths = list(names.flattened(received))[:40]
        listed = ", ".join(ascii(path[:60])[1:-1] for path in paths) or "nothing"
        super().__init__(f"{problem}; received {listed}; see {key} in the wire profile")
        self.key = key
        self.received = received
        self.scope, self.general_key = read_as or (None, key)


class MissingField(WireError):
    pass


class UnknownValue(WireError):
    def __init__(
        self, problem: str, *, key: str, received: Mapping[str, Any], value: object
    ) -> None:
        super().__init__(problem, key=key, received=received)
        self.value = value
