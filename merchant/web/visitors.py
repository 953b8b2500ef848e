"""Where a request came from, and how often that visitor may ask for something costly."""

import ipaddress
import re
from collections.abc import Mapping
from contextlib import suppress

from flask import request
from werkzeug.exceptions import TooManyRequests

from merchant.context import Context
from merchant.rules.alerts import AlertKind
from merchant.settings import Settings
from merchant.storage import throttle
from paycycle.wording import span

WINDOW_SECONDS = 10 * 60

IpAddress = ipaddress.IPv4Address | ipaddress.IPv6Address


def address(settings: Settings) -> str:
    """The nearest address that is not one of our proxies.

    Each proxy appends its peer to `X-Forwarded-For`. Whatever stands before the entry of the last
    trusted one was written by the visitor.
    """
    peer = request.remote_addr or ""
    hops, nearest = request.headers.get("X-Forwarded-For", "").split(","), _parse(peer)
    while nearest and hops and any(nearest in each for each in settings.merchant_trusted_proxies):
        if (earlier := _parse(hops.pop())) is None:
            break
        nearest = earlier
    return str(nearest or peer)


def network_of(address: str) -> str:
    """One IPv6 subscriber holds a whole /64."""
    with suppress(ValueError):
        parsed = ipaddress.IPv6Address(address)
        return str(parsed.ipv4_mapped or ipaddress.IPv6Network((int(parsed), 64), strict=False))
    return address


def admit(context: Context, form: str, *, each: int, together: int) -> None:
    """Count a post of a public form, or answer 429. A refused one counts for nothing."""
    nearest = address(context.settings)
    visitor, anyone = f"{form} from {network_of(nearest)}", f"{form} from anyone"
    window = span(WINDOW_SECONDS)
    problems = {
        anyone: f"the {form} form is refusing everyone, after {together:,} posts in {window};"
        " see MERCHANT_CHECKOUT_LIMIT"
    }
    if _is_unlisted_proxy(context.settings):
        problems[visitor] = (
            f"the {form} form is refusing everyone behind the proxy at {nearest}, who together"
            f" count as one visitor with {each} posts in {window}; see MERCHANT_TRUSTED_PROXIES"
        )
    use_tries(context, {visitor: each, anyone: together}, problems)


def use_tries(
    context: Context, limits: Mapping[str, int], problems: Mapping[str, str] | None = None
) -> None:
    """Use a try of each source, or answer 429. One with an entry in `problems` then alerts."""
    try:
        with context.database.read() as tx:
            for source, limit in limits.items():
                throttle.require_a_try(tx, source, limit)
        with context.database.write(incidental=True) as tx:
            for source, limit in limits.items():
                throttle.use_a_try(tx, source, limit, WINDOW_SECONDS)
    except throttle.Throttled as throttled:
        if problem := (problems or {}).get(throttled.source):
            context.report(AlertKind.CHECKOUT_LIMIT, throttled.source, problem)
        message = (
            f"There have been too many tries. Please try again in {span(throttled.seconds + 59)}."
        )
        raise TooManyRequests(message, retry_after=throttled.seconds) from None


def _is_unlisted_proxy(settings: Settings) -> bool:
    """Anyone can send the header, so only a peer on a private network is taken for a proxy."""
    peer = _parse(request.remote_addr or "")
    if not peer or peer.is_global or "X-Forwarded-For" not in request.headers:
        return False
    return not any(peer in each for each in settings.merchant_trusted_proxies)


def _parse(text: str) -> IpAddress | None:
    """Some proxies add the port."""
    with_port = re.fullmatch(r"\[(.+)\](?::\d+)?|([\d.]+):\d+", text.strip())
    try:
        parsed = ipaddress.ip_address(with_port[1] or with_port[2] if with_port else text.strip())
    except ValueError:
        return None
    return getattr(parsed, "ipv4_mapped", None) or parsed
