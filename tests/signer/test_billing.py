"""What holds on both families."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from sandbox.chains import Wallet
from tests.signer.proxy import HANG_UP, Http
from tests.signer.rig import PRICE, results, user_hash
from tests.tools import wait_until

SIMULATE = {"evm": "eth_call", "tvm": "wallet/triggerconstantcontract"}
SEND = {"evm": "eth_sendRawTransaction", "tvm": "wallet/broadcasthex"}
LOOK_UP = {"evm": "eth_getTransactionReceipt", "tvm": "walletsolidity/gettransactioninfobyid"}
CHARGED = ("charged", None)


def simulations(rig):
    return len(rig.proxy.seen(SIMULATE[rig.chain.family]))


def hold_simulations(rig):
    release = threading.Event()
    rig.proxy.rules[SIMULATE[rig.chain.family]] = lambda call: release.wait(30) and call.forward()
    return release


def test_a_batch_is_simulated_once_charged_once_and_replayed_by_its_id(either):
    rig = either().start()
    first = rig.bill([1, 2, 3])
    assert (first["state"], first["skipped"], first["feePaid"]) == ("pending", [], None)
    assert simulations(rig) == 1
    assert not rig.proxy.seen("eth_estimateGas")

    final = rig.final()
    assert (final["state"], results(final)) == ("confirmed", [CHARGED] * 3)
    assert final["hashes"] == [final["txHash"]] == [rig.billing.events()[-1].tx_hash]
    assert rig.status()["feesToday"] == rig.status()["feesTotal"] == final["feePaid"] != "0"

    assert rig.bill([1, 2, 3], payers=None) == final
    assert rig.post([1, 2]).status_code == 409
    assert rig.charged() == [1, 2, 3]
    assert rig.billing.balance(rig.billing.treasury) == 3 * PRICE


def test_a_pair_in_flight_is_skipped_however_long_it_takes(either):
    rig = either()
    rig.proxy.rules[SEND[rig.chain.family]] = lambda call: HANG_UP
    rig.start(stuck_after_seconds=0.05).bill([1])
    assert "batch a" in rig.alert("stuck")

    second = rig.bill([1, 2], "b")
    assert second["skipped"] == [
        {"subscriptionId": 1, "userHash": "0x" + user_hash(1).hex(), "reason": "in flight"}
    ]
    assert rig.batch()["state"] == "pending"

    rig.proxy.rules.clear()
    assert rig.final()["state"] == rig.final("b")["state"] == "confirmed"
    assert rig.charged() == [1, 2]
    wait_until(lambda: not rig.alerts())


def test_a_caller_with_no_request_id_cannot_charge_again_at_once(evm):
    rig = evm().start()
    rig.final(rig.bill([1], None)["requestId"])
    again = rig.bill([1], None)
    assert (again["state"], again["txHash"]) == ("skipped", None)
    assert results(again) == [("skipped", "just charged")]

    rig.start(top={"repeat_guard_seconds": 0})
    rig.final(rig.bill([1], None)["requestId"])
    assert rig.charged() == [1, 1]


@pytest.mark.parametrize("ids", ["aaaa", "abcd"])
def test_requests_that_simulate_together_charge_a_pair_once(evm, ids):
    rig = evm().start()
    rig.chain.rpc("evm_setAutomine", False)
    release = hold_simulations(rig)
    with ThreadPoolExecutor() as pool:
        replies = [pool.submit(rig.bill, [1, 2], each) for each in ids]
        wait_until(lambda: simulations(rig) == 4)
        release.set()
    assert len({reply.result()["txHash"] for reply in replies} - {None}) == 1
    assert len(rig.sent()) == 1


def test_a_void_during_simulation_means_that_nothing_is_signed(either):
    rig = either().start()
    release = hold_simulations(rig)
    with ThreadPoolExecutor() as pool:
        reply = pool.submit(rig.post, [1])
        wait_until(lambda: simulations(rig))
        assert rig.request("DELETE", "/PayTool/batches/a").json()["data"]["state"] == "voided"
        release.set()
    assert (reply.result().status_code, reply.result().json()["data"]["state"]) == (409, "voided")
    assert rig.sent() == []
    assert rig.request("DELETE", "/PayTool/batches/a").status_code == 200
    assert rig.start().post([1]).status_code == 409


def test_the_journal_holds_a_batch_before_the_node_hears_of_it(either):
    rig = either().start()
    voids = []

    def void_first(call):
        voids.append(rig.request("DELETE", "/PayTool/batches/a"))
        return call.forward()

    rig.proxy.rules[SEND[rig.chain.family]] = void_first
    batch = rig.bill([1])
    assert voids[0].status_code == 409
    assert voids[0].json()["data"]["hashes"] == [batch["txHash"]]


def test_one_empty_wallet_does_not_block_the_others(either):
    rig = either("all-or-nothing", payers=16)
    rig.billing.set_balance(rig.payers[11], PRICE - 1)
    batch = rig.start().bill(range(1, 17))
    assert [(each["subscriptionId"], each["reason"]) for each in batch["skipped"]] == [
        (11, "insufficient balance")
    ]
    assert simulations(rig) <= 10
    assert rig.final()["state"] == "confirmed"
    assert rig.charged() == [n for n in range(1, 17) if n != 11]


def test_two_subscriptions_of_a_wallet_that_can_pay_for_one(evm):
    rig = evm("all-or-nothing")
    rig.billing.subscribe(rig.payers[1], 4, user_hash(4), 1)
    rig.billing.set_balance(rig.payers[1], PRICE)
    rig.start().bill([1, 2, 3, 4])
    assert results(rig.final()) == [CHARGED] * 3 + [("skipped", "insufficient balance")]


@pytest.mark.parametrize("mode", ["guarded", "all-or-nothing"])
def test_a_token_that_gives_no_reason_is_read_to_find_one(either, mode):
    rig = either(mode, "QuietToken", payers=4)
    rig.billing.set_balance(rig.payers[1], 7)
    rig.billing.approve(rig.payers[2], 9)
    rig.billing.set_balance(rig.payers[4], 0)
    payers = rig.body([1, 2, 3, 4])["payers"]
    payers[1]["token"], payers[3] = None, None
    rig.start(token=rig.chain.format(rig.billing.token)).bill([1, 2, 3, 4], payers=payers)

    # Only an EVM call that logs its failures hides them from a simulation.
    left = "failed" if (rig.chain.family, mode) == ("evm", "guarded") else "skipped"
    assert results(rig.final()) == [
        (left, f"insufficient balance: has 7, needs {PRICE}"),
        (left, f"insufficient allowance: has 9, needs {PRICE}"),
        CHARGED,
        (left, "failed with no reason given"),
    ]


@pytest.mark.parametrize("fault", ["paused", "not the biller", "no reason given"])
def test_a_fault_of_the_whole_call_costs_few_calls_and_blames_no_payer(either, fault):
    rig = either("all-or-nothing", payers=20)
    rig.billing.set_balance(rig.payers[1], 0)
    options = {"function": "bill(uint256[],bytes32[])"} if fault == "no reason given" else {}
    if fault == "paused":
        rig.billing.set_paused(True)
    elif fault == "not the biller":
        rig.biller = Wallet("a stranger")

    batch = rig.start(**options).bill(range(1, 21))
    assert batch["state"] == "skipped"
    assert set(results(batch)) == {("skipped", f"the contract refuses the call: {fault}")}
    assert simulations(rig) <= (12 if options else 3)
    assert fault in rig.alert("call_refused")
    assert rig.sent() == []
    assert rig.request("DELETE", "/PayTool/batches/a").status_code == 409


def test_a_batch_that_reverts_on_chain_blames_no_payer(either):
    rig = either("all-or-nothing")
    rig.proxy.rules[SEND[rig.chain.family]] = lambda call: HANG_UP
    rig.start().bill([1, 2])
    rig.billing.set_balance(rig.payers[1], 0)
    rig.proxy.rules.clear()

    final = rig.final()
    assert (final["state"], int(final["feePaid"]) > 0) == ("reverted", True)
    assert results(final) == [("failed", "the batch was reverted")] * 2
    assert "balance" not in final["error"]
    assert rig.alert("batch_failed")
    assert rig.bill([2], "b")["skipped"] == []


def test_items_are_unknown_when_the_logs_are_not_the_configured_ones(evm, tmp_path):
    (tmp_path / "abi.json").write_text(
        '[{"type": "event", "name": "Paid", "inputs": [{"name": "id", "type": "uint256"}]}]'
    )
    events = {"charged": "Paid", "failed": "", "id_field": "id", "hash_field": ""}
    rig = evm().start(abi="abi.json", events=events)
    rig.bill([1])
    assert (rig.final()["state"], results(rig.final())) == ("confirmed", [("unknown", None)])
    assert results(rig.bill([1], None)) == [("skipped", "just charged")]


def test_nothing_is_signed_for_the_wrong_network_or_an_address_with_no_code(either):
    rig = either()
    refusal = rig.start(network_id=5).refusal([1])
    assert refusal["msg"] == "wrong_network"
    assert f"on network {rig.chain.network_id}, but network_id is 5" in rig.status()["error"]

    rig.start(contract=rig.chain.format(bytes(19) + b"\x77"))
    assert rig.refusal([1])["msg"] == "no_contract"
    assert rig.sent() == []


def test_an_account_that_cannot_pay_signs_nothing_until_it_is_funded(either):
    rig = either()
    rig.chain.set_native_balance(rig.biller.address, 1000)
    refusal = rig.start().refusal([1])
    assert (refusal["msg"], rig.address in refusal["description"]) == ("no_funds", True)
    assert rig.address in rig.alert("low_balance")
    assert (rig.status()["lowBalance"], rig.status()["balance"]) == (True, "1000")

    rig.chain.give_gas(rig.biller.address)
    wait_until(lambda: not rig.status()["lowBalance"])
    rig.bill([1])
    assert rig.alerts() == {}


def test_the_daily_budget_counts_what_is_spent_and_what_open_batches_may_cost(tron):
    rig = tron().start()
    rig.bill([1])
    spent = int(rig.final()["feePaid"])

    # Room for one more batch with its margin, but not for two. A restart forgets nothing.
    rig.start(daily_fee_budget=spent * 2.6 / 10**6)
    rig.proxy.rules[SEND["tvm"]] = lambda call: {"result": True}
    rig.bill([2], "b")
    assert rig.refusal([3], "c")["msg"] == "budget_spent"
    assert "daily_fee_budget" in rig.alert("budget_spent")


@pytest.mark.parametrize(
    "fault",
    [HANG_UP, Http(200), Http(502), Http(200, "[1]"), Http(200, "[" * 200_000)],
    ids=["cut", "html", "502", "odd", "nested"],
)
def test_a_failing_url_gives_way_to_the_next(either, fault):
    rig = either()
    broken = rig.new_proxy()
    broken.rules["*"] = lambda call: fault
    rig.start(rpc_urls=[broken.url, rig.proxy.url]).bill([1])
    assert rig.final()["state"] == "confirmed"
    assert 1 <= len(broken.calls) <= 2
    assert rig.alerts() == {}


def test_the_hosts_proxy_setting_is_obeyed_except_on_loopback(either, monkeypatch):
    rig = either()
    proxy = rig.new_proxy()
    with monkeypatch.context() as environment:
        environment.setenv("http_proxy", proxy.url)
        environment.setenv("no_proxy", "")
        rig.start().bill([1])
        assert (rig.final()["state"], proxy.calls) == ("confirmed", [])
        rig.start(rpc_urls=["http://node.invalid"]).bill([2], "b")
        assert rig.final("b")["state"] == "confirmed"
    assert {call.headers["Host"] for call in proxy.calls} == {"node.invalid"}


def test_neither_a_redirect_nor_a_url_on_another_network_is_used(evm):
    rig = evm()
    redirecting, elsewhere, foreign = rig.new_proxy(), rig.new_proxy(), rig.new_proxy()
    redirecting.rules["*"] = lambda call: Http(307, "", {"Location": elsewhere.url})
    foreign.rules["eth_chainId"] = lambda call: call.result("0x1")
    rig.start(rpc_urls=[redirecting.url, foreign.url, rig.proxy.url]).bill([1])
    assert rig.final()["state"] == "confirmed"
    assert elsewhere.calls == []
    assert {call.name for call in foreign.calls} == {"eth_chainId"}


def test_batches_that_no_node_can_answer_for_do_not_hold_up_later_ones(either):
    rig = either()
    family = rig.chain.family
    rig.proxy.rules[LOOK_UP[family]] = lambda call: call.result(None) if family == "evm" else {}
    rig.start()
    lost = [rig.bill([number], name)["txHash"] for number, name in enumerate("abc", 1)][:2]
    wait_until(lambda: rig.charged() == [1, 2, 3])
    rig.stop()

    rig.proxy.rules[LOOK_UP[family]] = lambda call: (
        Http(502) if any(each in str(call.params) for each in lost) else call.forward()
    )
    assert rig.start().final("c")["state"] == "confirmed"
    assert rig.batch("a")["state"] == rig.batch("b")["state"] == "pending"
    rig.proxy.rules.clear()
    assert rig.final("a")["state"] == rig.final("b")["state"] == "confirmed"


def test_a_chain_that_hangs_delays_no_other(evm, tron):
    hung, healthy = evm(), tron()
    release = threading.Event()
    hung.proxy.rules["*"] = lambda call: release.wait(60) and HANG_UP
    hung.start(beside=healthy, rpc_timeout_seconds=60)
    with ThreadPoolExecutor(24) as pool:
        waiting = [pool.submit(hung.post, [1], f"r{n}") for n in range(24)]
        wait_until(lambda: sum(each.done() for each in waiting) == 16)
        healthy.bill([1])
        assert healthy.final()["state"] == "confirmed"
        assert hung.status()["balance"] is None
        assert sum(each.done() for each in waiting) == 16
        release.set()
    assert {each.result().json()["msg"] for each in waiting} == {"busy", "node_down"}
