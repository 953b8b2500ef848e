"""Whether a callback sent to MERCHANT_PUBLIC_URL would reach this installation, unchanged."""

import ipaddress
from collections.abc import Iterator
from urllib.parse import urlsplit

import requests

from merchant.gateway import hosts, probe, wire
from merchant.gateway.profile import Profile
from merchant.ops.doctor.findings import Finding
from merchant.settings import Settings
from paycycle import outbound, xpay

NAME = "public URL"
TIMEOUT_SECONDS = 10
_START = "Start `paycycle-merchant serve`"


def check(settings: Settings, profile: Profile) -> Iterator[Finding]:
    url = settings.notify_url
    if not hosts.is_local(settings.api_url) and _is_private(url):
        detail = f"{url} is not a public address, so the gateway cannot call it"
        yield Finding(NAME, "warning", detail, "Set MERCHANT_PUBLIC_URL to your HTTPS proxy's.")
    key, body = probe.key(settings.merchant_secret_key, settings.mer_api_secret), probe.body()
    headers = xpay.signed_headers(key, "POST", profile.signed_path(url), body)
    headers |= {"X-PAY-KEY": "probe", "Content-Type": "application/json"}
    try:
        with outbound.Session(timeout=TIMEOUT_SECONDS, max_bytes=1 << 20) as session:
            reply = session.post(url, data=body, headers=headers)
    except outbound.CallFailed as error:
        yield _unanswered(url, error)
        return
    if reply.status_code == 200 and reply.text == probe.answer(key, body):
        yield Finding(NAME, "ok", f"a test callback to {url} reached this installation unchanged")
    else:
        detail, remedy = _misdelivered(reply)
        yield Finding(NAME, "failed", f"{url}: {detail}", remedy)


def _unanswered(url: str, error: outbound.CallFailed) -> Finding:
    host, cause = urlsplit(url).hostname, str(error)
    if "name was not found" in cause:
        remedy = f"Add a DNS record for {host}, or correct MERCHANT_PUBLIC_URL."
        return Finding(NAME, "failed", f"DNS has no address for {host}", remedy)
    if cause.startswith("TLS"):
        remedy = (
            f"Have the proxy serve TLS there, with a public certificate for {host} and its whole"
            " chain."
        )
        return Finding(NAME, "failed", f"{url}: {cause}", remedy)
    if "through the proxy" in cause:
        remedy = f"Check this host's HTTPS_PROXY, or list {host} in NO_PROXY."
        return Finding(NAME, "failed", f"{url}: {cause}", remedy)
    if hosts.is_local(url) and error.never_connected:
        remedy = f"{_START} and any proxy before it, or correct the port in MERCHANT_PUBLIC_URL."
        return Finding(NAME, "warning", f"nothing listens at {url}", remedy)
    remedy = (
        f"Check that the proxy runs, that DNS gives its address for {host}, and that the firewall"
        " lets the port through."
    )
    return Finding(NAME, "failed", f"{url}: {cause}", remedy)


def _misdelivered(reply: requests.Response) -> tuple[str, str]:
    status, ours = reply.status_code, _our_error(reply)
    if status == 401 and "are required" in ours:
        return "the proxy drops the X-PAY- headers", "Have it pass every header on."
    if status == 401 and "clock" in ours:
        return "the merchant's clock differs from this host's", "Turn on NTP on both."
    if status == 401 and ours:
        return (
            "a Paycycle answers, but refuses the test callback",
            "It is another installation, or runs with older settings, or the proxy rewrites the"
            " body. Restart `serve` with these settings, and check where the proxy sends it.",
        )
    if ours:
        return (
            f"a Paycycle answers HTTP {status}, so the proxy changes the path or the method",
            "Have the proxy pass it on as POST /callbacks/payprotocol.",
        )
    if 300 <= status < 400:
        target = urlsplit(reply.headers.get("Location", ""))._replace(query="", fragment="")
        return (
            f"the proxy redirects to {target.geturl()[:200]}",
            "A callback may not follow a redirect. Use the final address, with no login before it.",
        )
    if status in (502, 503, 504):
        return (
            f"the proxy answers HTTP {status}, so it does not reach the merchant",
            f"{_START}, and check the address that the proxy forwards to.",
        )
    if status in (401, 403, 407, 429):
        return (
            f"the proxy turns it away with HTTP {status}",
            "Let /callbacks/ through with no login, address list or bot challenge.",
        )
    return (
        f"something other than this installation answers, with HTTP {status}",
        "Have the proxy forward /callbacks/ to the merchant, and check that DNS points at it.",
    )


def _our_error(reply: requests.Response) -> str:
    match wire.parse_json(reply.content):
        case {"error": {"code": str(), "message": str(message), "param": _}}:
            return message
    return ""


def _is_private(url: str) -> bool:
    try:
        return not ipaddress.ip_address(urlsplit(url).hostname or "").is_global
    except ValueError:
        return hosts.is_local(url)
