"""Timing the dashboard's pages as a signed-in operator."""

import re
import time
from statistics import median

import requests

from scripts.benchmarks import population
from scripts.benchmarks.figures import Figure
from scripts.benchmarks.rig import API_TOKEN

PAGES = (
    "",
    "?range=12m",
    "/attention",
    "/plans",
    "/new-link",
    "/subscriptions",
    "/subscriptions?status=past_due",
    "/subscriptions?status=paused&plan_id=monthly",
    "/subscriptions?q=user-000000ff@example.com",
    f"/subscriptions?q={population.wallet(255)}",
    f"/subscriptions?q=0x{population.tx_hash(255)}",
    "/subscriptions?q=nobody",
)


def slowest_page(url: str, rounds: int) -> Figure:
    with requests.Session() as browser:
        browser.trust_env = False

        def open_page(page: str) -> requests.Response:
            reply = browser.get(f"{url}/admin{page}", allow_redirects=False)
            if reply.status_code != 200:
                raise RuntimeError(f"/admin{page} answered {reply.status_code}")
            return reply

        def milliseconds(page: str) -> float:
            start = time.perf_counter()
            open_page(page)
            return 1000 * (time.perf_counter() - start)

        token = re.findall(r'name="csrf_token" value="([^"]+)"', open_page("/sign-in").text)[0]
        browser.post(f"{url}/admin/sign-in", {"password": API_TOKEN, "csrf_token": token})
        detail = re.findall(r"/subscriptions/sub_\w+", open_page("/subscriptions").text)[0]
        times = {page: [milliseconds(page) for _ in range(rounds)] for page in (*PAGES, detail)}
    slowest = max(times, key=lambda page: median(times[page]))
    name = re.sub(r"sub_\w+", "ID", slowest)
    return Figure(f"slowest dashboard page: /admin{name}", times[slowest], "ms", at_most=500)
