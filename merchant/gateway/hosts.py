"""The vendor's hosts. It offers the same service as Pay Protocol and as UtcPay."""

import ipaddress
from urllib.parse import urlsplit

API_URLS = {
    "sandbox": "https://api-sandbox.payprotocol.network/api/mer",
    "production": "https://api.payprotocol.network/api/mer",
}
_BRANDS = ("payprotocol.network", "utcpay.com")
_PAGE_HOSTS = {
    f"api{twin}.{brand}": f"payment{twin}.{brand}" for brand in _BRANDS for twin in ("", "-sandbox")
}


def page_url(api_url: str, environment: str) -> str:
    """Where the links of that API open. For a host that is not the vendor's, the usual place."""
    usual = _PAGE_HOSTS[_host(API_URLS[environment])]
    return "https://" + _PAGE_HOSTS.get(_host(api_url), usual)


def is_production(api_url: str) -> bool:
    return _host(api_url) in (f"api.{brand}" for brand in _BRANDS)


def is_local(url: str) -> bool:
    """Whether it names this machine."""
    host = _host(url)
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.rpartition(".")[2] == "localhost"


def _host(url: str) -> str:
    return (urlsplit(url).hostname or "").rstrip(".")
