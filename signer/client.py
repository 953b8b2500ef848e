"""How the command line talks to a running signer."""

from typing import Any

import requests

from paycycle import xpay
from paycycle.config import ConfigError


def ask(url: str, secret: str, method: str, path: str) -> Any:
    try:
        reply = requests.request(
            method,
            url.rstrip("/") + path,
            headers=xpay.signed_headers(secret, method, path, b""),
            timeout=10,
            allow_redirects=False,
        ).json()
        if reply["code"] == 1:
            return reply["data"]
        raise ConfigError(f"the signer refused: {reply['description']}")
    except (requests.RequestException, KeyError, TypeError):
        raise ConfigError("no signer answers at --url; is `serve` running there?") from None
