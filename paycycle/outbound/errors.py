"""Why a call brought no reply. No message quotes the URL, which may hold a credential."""

import requests


class AddressRefused(ValueError):
    """What a session's `check_address` raises. The call fails with the same words."""


class CallFailed(requests.ConnectionError):
    """`never_connected` is true only if no byte of the request can have left this process."""

    def __init__(self, cause: str, *, never_connected: bool) -> None:
        super().__init__(cause)
        self.never_connected = never_connected


class TimedOut(CallFailed, requests.Timeout):
    """The whole reply had not arrived by the deadline."""


class TooLarge(CallFailed):
    """The body, once decompressed, is over the session's limit."""


class Aborted(CallFailed):
    """This process is stopping. That says nothing about the other side."""
