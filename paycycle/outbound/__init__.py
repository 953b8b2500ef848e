"""The HTTP client for everything that either service calls, bounded in time and size."""

from paycycle.outbound.errors import Aborted, AddressRefused, CallFailed, TimedOut, TooLarge
from paycycle.outbound.headers import retry_after, server_time
from paycycle.outbound.session import Session, abort_all

__all__ = [
    "Aborted",
    "AddressRefused",
    "CallFailed",
    "Session",
    "TimedOut",
    "TooLarge",
    "abort_all",
    "retry_after",
    "server_time",
]
