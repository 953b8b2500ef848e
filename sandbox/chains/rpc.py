"""A small JSON-RPC client for EVM nodes."""

from typing import Any

import requests

from sandbox.chains.chain import Log
from sandbox.errors import SandboxError

TIMEOUT_SECONDS = 120


class RpcError(SandboxError):
    """An error reply of a node."""

    def __init__(self, message: str, code: int = -32000, data: object = None) -> None:
        super().__init__(message)
        self.code = code
        self.data = data


class Rpc:
    def __init__(self, url: str, headers: dict[str, str] | None = None) -> None:
        self._url = url
        self._session = requests.Session()
        self._session.trust_env = False
        self._session.headers.update(headers or {})

    def __call__(self, method: str, *params: object) -> Any:
        body = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
        try:
            reply = self._session.post(self._url, json=body, timeout=TIMEOUT_SECONDS).json()
        except requests.RequestException as error:
            # The URL is left out, because it may hold a credential.
            kind = type(error).__name__
            raise SandboxError(f"the EVM node gave no answer to {method} ({kind})") from None
        match reply:
            case {"error": {"message": message, "code": code, **rest}}:
                raise RpcError(f"{method}: {message}", code, rest.get("data"))
            case {"result": result}:
                return result
        raise SandboxError(f"the answer to {method} is not JSON-RPC")

    def close(self) -> None:
        self._session.close()


def to_hex(data: bytes) -> str:
    return "0x" + data.hex()


def from_hex(text: str) -> bytes:
    return bytes.fromhex(text.removeprefix("0x"))


def read_log(entry: dict[str, Any]) -> Log:
    topics = tuple(map(from_hex, entry["topics"]))
    return Log(from_hex(entry["address"]), topics, from_hex(entry["data"]))
