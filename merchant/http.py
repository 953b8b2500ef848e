"""The HTTP session behind the gateway and signer clients."""

import requests
from requests.adapters import HTTPAdapter
from urllib3.exceptions import ConnectTimeoutError

CONNECT_SECONDS = 5.0


def new_session(url: str) -> requests.Session:
    """A pooled session that reads the proxy and CA settings for `url` once, not per request."""
    session = requests.Session()
    settings = session.merge_environment_settings(url, {}, None, None, None)
    session.proxies, session.verify = dict(settings["proxies"]), settings["verify"]
    session.trust_env = False
    session.headers["User-Agent"] = "paycycle"
    for scheme in ("http://", "https://"):
        session.mount(scheme, HTTPAdapter(pool_maxsize=32))
    return session


def never_connected(error: requests.RequestException) -> bool:
    """Whether the request certainly did not reach the other side."""
    cause = getattr(error.args[0], "reason", None) if error.args else None
    # urllib3 derives its errors for a refused connection and an unknown name from this one.
    return isinstance(cause, ConnectTimeoutError)


def describe(error: requests.RequestException) -> str:
    """The cause in a few words. The library's own text repeats the URL, credentials and all."""
    if isinstance(error, requests.Timeout):
        return "timed out"
    if isinstance(error, requests.exceptions.SSLError):
        return "TLS failed"
    return "could not connect" if never_connected(error) else "the connection broke"
