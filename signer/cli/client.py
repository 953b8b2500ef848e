"""How the command line talks to a running signer."""

import json
from pathlib import Path
from typing import Any

from paycycle import outbound, xpay
from paycycle.config import ConfigError, read_env, validate
from signer.cli.options import DEFAULT_PORT
from signer.settings import Settings

TIMEOUT_SECONDS = 60  # outbidding waits for a node


class Client:
    def __init__(self, url: str | None, env_file: Path | None) -> None:
        env = read_env(env_file)
        self._url = (url or env.get("SIGNER_URL", f"http://127.0.0.1:{DEFAULT_PORT}")).rstrip("/")
        self._secret = validate(Settings, env).secret

    def ask(self, method: str, path: str, values: object = None) -> Any:
        body = b"" if values is None else json.dumps(values).encode()
        headers = xpay.signed_headers(self._secret, method, path, body)
        try:
            with outbound.Session(timeout=TIMEOUT_SECONDS) as session:
                reply = session.request(method, self._url + path, data=body, headers=headers).json()
            if reply["code"] == 1:
                return reply["data"]
            refusal = reply["description"]
        except (outbound.CallFailed, KeyError, RecursionError, TypeError, ValueError):
            raise ConfigError("no signer answers at --url; is `serve` running there?") from None
        raise ConfigError(f"the signer refused: {refusal}")

    def chains(self, only: int | None) -> list[int]:
        """That chain, or all of them."""
        if only is not None:
            return [only]
        return [each["chainId"] for each in self.ask("GET", "/PayTool/status")["chains"]]
