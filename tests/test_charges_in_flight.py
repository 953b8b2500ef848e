"""A merchant and a signer as real processes, with a charge caught between them and the chain."""

import threading
from contextlib import closing

import pytest
import requests

from paycycle import xpay
from sandbox.shop import Books, Shop
from sandbox.stack import Stack
from tests.signer.anvil import SEND
from tests.signer.proxy import HANG_UP, Http, Proxy
from tests.tools import wait_until


@pytest.fixture
def node():
    with closing(Proxy(None)) as proxy:
        yield proxy


@pytest.fixture
def stack(node):
    def route(name, url):
        if name != "evm":
            return url
        node.upstream = url
        return node.url

    with Stack(mode="unguarded", route=route) as stack:
        yield stack


def open_batches(stack):
    path, secret = "/PayTool/batches", stack.signer.settings["SIGNER_SECRET"]
    headers = xpay.signed_headers(secret, "GET", path, b"")
    return requests.get(stack.signer.url + path, headers=headers).json()["data"]["batches"]


def test_a_lost_reply_and_a_lost_journal_hold_the_charge_until_it_is_reported(stack, node):
    shop, killed = Shop(stack), threading.Event()
    node.rules[SEND] = lambda call: killed.wait(60) and HANG_UP
    shop.subscribe(shop.create_plan("evm", "5"), "payer")
    [on_its_way] = wait_until(lambda: node.seen(SEND))
    stack.signer.kill()
    killed.set()
    for file in stack.directory.glob("signer.db*"):
        file.unlink()
    node.rules.clear()
    stack.signer.start()

    wait_until(lambda: "journal was lost" in stack.merchant.run("alerts", "list").stdout)
    stack.merchant.run("run-once")
    assert len(node.seen(SEND)) == 1
    on_its_way.forward()
    shop.settle()
    assert shop.books("evm") == Books(1, 5 * 10**6, 1, 5 * 10**6)


@pytest.mark.parametrize("stop", ["cancel", "hold"])
def test_a_charge_that_no_node_took_is_withdrawn_by_a_stop(stack, node, stop):
    shop = Shop(stack)
    node.rules[SEND] = lambda call: Http(503)
    subscription = shop.subscribe(shop.create_plan("evm", "5"), "payer")
    wait_until(lambda: node.seen(SEND))
    if stop == "cancel":
        shop.post(f"/subscriptions/{subscription['id']}/cancel")
    else:
        assert stack.merchant.run("billing", "hold").returncode == 0
    wait_until(lambda: open_batches(stack)[0]["withdrawn"] == "stop")

    node.rules.clear()
    wait_until(lambda: not open_batches(stack))
    assert shop.books("evm") == Books(0, 0, 0, 0)
    if stop == "hold":
        assert stack.merchant.run("billing", "release").returncode == 0
        shop.settle()
        assert shop.books("evm").payments == 1
