"""The routes that read payers' funds and a transaction's transfers."""

import threading
from pathlib import Path

import pytest

from contracts_abi import reference
from sandbox.chains import Wallet
from sandbox.chains.billing import UNLIMITED
from sandbox.units import DAY
from signer import config
from signer.reading import watch_only
from signer.rpc import priority
from signer.rpc.pacing import Pacer
from signer.settings import Settings
from tests.signer.anvil import mine
from tests.signer.commands import operate
from tests.signer.proxy import HANG_UP, Http
from tests.signer.rig import PRICE, SECRET, user_hash, write_config
from tests.signer.test_lagging_nodes import shift_time
from tests.tools import wait_until

READ = {"evm": "eth_call", "tvm": "wallet/triggerconstantcontract"}


def multicall(rig):
    return {"multicall": rig.chain.format(rig.chain.deploy(reference.load("Multicall").bytecode))}


def payer(rig, number, token=None):
    wallet = rig.chain.format(Wallet(f"payer {number}").address)
    return {"wallet": wallet, "token": rig.chain.format(token or rig.billing.token)}


def ask_funds(rig, payers):
    return rig.request("POST", f"/PayTool/chains/{rig.chain_id}/funds", {"payers": payers})


def amounts(rig, payers):
    data = ask_funds(rig, payers).json()["data"]
    assert data["complete"]
    return [(each["balance"], each["allowance"]) for each in data["funds"]]


def transaction(rig, tx_hash):
    return rig.request("GET", f"/PayTool/chains/{rig.chain_id}/transactions/{tx_hash}")


@pytest.mark.parametrize("together", [True, False], ids=["Multicall3", "one by one"])
def test_funds_are_read_and_what_is_no_token_reads_as_unknown(either, together):
    rig = either()
    rig.billing.set_balance(rig.payers[1], 7)
    rig.billing.approve(rig.payers[2], 9)
    rig.start(token=rig.chain.format(rig.billing.token), **multicall(rig) if together else {})
    payers = [
        payer(rig, 1) | {"token": None},
        payer(rig, 2),
        payer(rig, 2),
        payer(rig, 3, token=rig.billing.address),  # it reverts
        payer(rig, 3, token=b"\x77" * 20),  # it has no code, so it returns nothing
        payer(rig, 3) | {"wallet": "nonsense"},
    ]
    known = [("7", str(UNLIMITED)), (str(10 * PRICE), "9"), (str(10 * PRICE), "9")]
    assert amounts(rig, payers) == known + [(None, None)] * 3
    assert len(rig.proxy.seen(READ[rig.chain.family])) == (1 if together else 8)


def test_every_amount_is_read_at_the_stated_block(evm):
    rig = evm().start()

    def spend_meanwhile(call):
        rig.billing.set_balance(rig.payers[2], 0)
        return call.forward()

    height, rig.proxy.rules["eth_call"] = rig.chain.height(), spend_meanwhile
    data = ask_funds(rig, [payer(rig, 1), payer(rig, 2)]).json()["data"]
    assert (data["block"], data["funds"][1]["balance"]) == (height, str(10 * PRICE))
    assert data["spender"].lower() == "0x" + rig.billing.address.hex()


def test_a_full_request_takes_two_calls_and_a_larger_one_is_refused(evm):
    rig = evm()
    rig.start(**multicall(rig))
    token = rig.chain.format(rig.billing.token)
    payers = [{"wallet": f"0x{number:040x}", "token": token} for number in range(1, 502)]
    assert (amounts(rig, payers[:500]), len(rig.proxy.seen("eth_call"))) == ([("0", "0")] * 500, 2)
    for bad in (payers, None, ["wallet"]):
        assert ask_funds(rig, bad).status_code == 400


def test_a_node_that_cannot_run_many_reads_at_once_gets_fewer(evm):
    rig = evm()
    rig.start(**multicall(rig))
    rig.proxy.rules["eth_call"] = lambda call: (
        call.error("out of gas") if len(call.params[0]["data"]) > 2500 else call.forward()
    )
    found = amounts(rig, [payer(rig, number) for number in range(1, 9)])
    assert [balance for balance, _ in found] == [str(10 * PRICE)] * 3 + ["0"] * 5


def test_a_multicall_address_that_is_something_else_is_done_without(evm):
    rig = evm()
    rig.start(multicall=rig.chain.format(rig.billing.token))
    assert amounts(rig, [payer(rig, 1)]) == [(str(10 * PRICE), str(UNLIMITED))]


def test_a_node_that_is_behind_gives_no_amount_and_no_not_found(either):
    rig = either()
    shift_time(rig.proxy, -DAY)
    rig.start()
    for reply in (ask_funds(rig, [payer(rig, 1)]), transaction(rig, "ab" * 32)):
        assert (reply.status_code, reply.json()["msg"]) == (503, "node_stale")


def test_a_tron_node_that_falls_behind_during_a_reading_gives_no_amount(tron):
    rig = tron().start()

    def fall_behind(call):
        shift_time(rig.proxy, -DAY)
        return call.forward()

    rig.proxy.rules[READ["tvm"]] = fall_behind
    reply = ask_funds(rig, [payer(rig, 1)])
    assert (reply.status_code, reply.json()["msg"]) == (503, "node_stale")


def test_a_reading_that_runs_out_of_time_gives_what_it_has(evm, monkeypatch):
    monkeypatch.setattr("signer.reading.reader.SECONDS_PER_REQUEST", 2)
    rig, release = evm().start(), threading.Event()
    second = Wallet("payer 2").address.hex()
    rig.proxy.rules["eth_call"] = lambda call: (
        release.wait(30) and HANG_UP if second in call.params[0]["data"] else call.forward()
    )
    data = ask_funds(rig, [payer(rig, 1), payer(rig, 2), payer(rig, 3)]).json()["data"]
    release.set()
    assert (data["complete"], len(data["funds"])) == (False, 1)


def test_readings_that_fail_do_not_cost_billing_its_node(evm):
    rig = evm().start(top={"poll_seconds": 300})
    rig.proxy.rules["eth_call"] = lambda c: c.forward() if c.params[1] == "latest" else Http(500)
    for _ in range(4):
        assert ask_funds(rig, [payer(rig, 1)]).json()["msg"] == "node_down"
    rig.bill([1])
    assert rig.alerts() == {}


def test_a_reading_takes_a_turn_only_when_billing_is_quiet(monkeypatch):
    now = [0.0]
    for module in ("pacing", "priority"):
        clock = type("Time", (), {"monotonic": lambda: now[0]})
        monkeypatch.setattr(f"signer.rpc.{module}.time", clock)

    def sleep(seconds):
        now[0] += seconds
        if billing and priority.is_yielding():
            with priority.as_billing():
                pacer.wait()

    pacer, billing = Pacer(10, sleep), True
    pacer.wait()
    with pytest.raises(priority.OutOfTime), priority.yielding(5):
        pacer.wait()
    billing, before = False, now[0]
    with priority.yielding(5):
        pacer.wait()
    assert now[0] - before == pytest.approx(0.33)


def test_a_transactions_transfers_are_read_with_its_finality(either):
    rig = either()
    if rig.chain.family == "tvm":
        rig.chain.node.hold()
    tx_hash = rig.billing.charge(rig.biller, [(1, user_hash(1)), (2, user_hash(2))])
    seen = transaction(rig.start(confirmations=2), tx_hash).json()["data"]
    assert (seen["state"], seen["sender"], seen["block"]) == (
        "mined",
        rig.address,
        rig.chain.height(),
    )
    to = rig.chain.format(rig.billing.treasury)
    assert seen["transfers"] == [
        {"token": each["token"], "from": each["wallet"], "to": to, "amount": str(PRICE)}
        for each in (payer(rig, 1), payer(rig, 2))
    ]

    mine(rig) if rig.chain.family == "evm" else rig.chain.node.release()
    wait_until(lambda: transaction(rig, tx_hash.upper()).json()["data"]["state"] == "final")
    assert transaction(rig, "ab" * 32).json()["data"]["state"] == "not_found"
    assert transaction(rig, "ab").status_code == 400


def test_a_reverted_transaction_has_no_transfers(either):
    rig = either("all-or-nothing")
    send = "eth_sendRawTransaction" if rig.chain.family == "evm" else "wallet/broadcasthex"
    rig.proxy.rules[send] = lambda call: HANG_UP
    rig.start().bill([1, 2])
    rig.billing.set_balance(rig.payers[2], 0)
    rig.proxy.rules.clear()
    seen = transaction(rig, rig.final()["txHash"]).json()["data"]
    assert (seen["state"], seen["transfers"]) == ("reverted", [])


def test_a_watch_only_signer_reads_with_no_key_and_refuses_all_about_batches(either):
    rig = either()
    table = {name: rig.table()[name] for name in ("family", "rpc_urls", "network_id")}
    table["spender"] = rig.chain.format(rig.billing.address)
    loaded = config.load(write_config(Path("signer.toml"), {rig.chain_id: table}), watching=True)
    with watch_only.run(loaded, Settings(SIGNER_SECRET=SECRET), "127.0.0.1", 0) as server:
        rig.url = server.url
        assert amounts(rig, [payer(rig, 1)]) == [(str(10 * PRICE), str(UNLIMITED))]
        refused = [
            rig.post([1]),
            *(rig.request(m, "/PayTool/batches/a") for m in ("GET", "DELETE")),
        ]
        assert [each.status_code for each in refused] == [403] * 3
        assert "bills nothing" in operate(rig, "status")

        rig.proxy.rules["*"] = lambda call: HANG_UP
        wait_until(lambda: rig.health() == ["node_down"])
        rig.proxy.rules.clear()
        wait_until(lambda: rig.health() == [])
    assert (rig.sent(), list(Path().glob("signer.db*"))) == ([], [])
