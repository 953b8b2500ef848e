"""An HTTP client so small that it leaves the processor to the server that it measures."""

import asyncio
import json
import re
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from urllib.parse import urlsplit

from paycycle import xpay
from scripts.benchmarks import population
from scripts.benchmarks.rig import API_SECRET, API_TOKEN, row

CALLBACK_PATH = "/callbacks/payprotocol"
CONNECTIONS = 16
_LENGTH = re.compile(rb"(?i)content-length: (\d+)")


@dataclass(frozen=True)
class Timings:
    elapsed: float
    latencies: list[float]

    @property
    def rate(self) -> float:
        return len(self.latencies) / self.elapsed


def entitlement_call(number: int) -> bytes:
    path = f"/v1/customers/{population.customer_id(number)}/entitlements"
    return _request("GET", path, {"Authorization": f"Bearer {API_TOKEN}"})


def new_endpoint(url: str) -> bytes:
    headers = {"Authorization": f"Bearer {API_TOKEN}", "Content-Type": "application/json"}
    return _request("POST", "/v1/webhook_endpoints", headers, json.dumps({"url": url}).encode())


def billing_callback(number: int, next_pay_time: int, tx_hash: str) -> bytes:
    news = {"subscriptionType": "SubscriptionBilling", "status": 0, "transferHash": tx_hash}
    fields = row(number, next_pay_time) | news | {"amount": str(population.PRICE)}
    body = json.dumps(fields).encode()
    headers = xpay.signed_headers(API_SECRET, "POST", CALLBACK_PATH, body)
    return _request("POST", CALLBACK_PATH, headers | {"Content-Type": "application/json"}, body)


def send(url: str, requests: Iterable[bytes], connections: int = 1) -> Timings:
    """Each connection sends its next request once it has the reply, which must be a success."""

    async def run(queue: Iterator[bytes]) -> list[list[float]]:
        return await asyncio.gather(*(_converse(url, queue) for _ in range(connections)))

    start = time.perf_counter()
    latencies = asyncio.run(run(iter(requests)))
    return Timings(time.perf_counter() - start, [each for some in latencies for each in some])


async def _converse(url: str, queue: Iterator[bytes]) -> list[float]:
    address, latencies = urlsplit(url), []
    reader, writer = await asyncio.open_connection(address.hostname, address.port)
    for request in queue:
        start = time.perf_counter()
        writer.write(request)
        head = await reader.readuntil(b"\r\n\r\n")
        length = _LENGTH.search(head)
        body = await reader.readexactly(int(length[1]) if length else 0)
        latencies.append(time.perf_counter() - start)
        if not head.startswith(b"HTTP/1.1 20"):
            raise RuntimeError(f"the server answered {head[:40]!r} {body[:200]!r}")
    writer.close()
    return latencies


def _request(method: str, path: str, headers: Mapping[str, str], body: bytes = b"") -> bytes:
    fields = {"Host": "127.0.0.1", "Content-Length": len(body), **headers}
    lines = [f"{method} {path} HTTP/1.1", *(f"{name}: {value}" for name, value in fields.items())]
    return "\r\n".join([*lines, "", ""]).encode() + body
