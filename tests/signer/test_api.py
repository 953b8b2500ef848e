import json
import time

import pytest
import requests

from paycycle import xpay
from paycycle.config import ConfigError
from sandbox.chains import Wallet
from tests.signer.proxy import HANG_UP
from tests.signer.rig import METRICS_TOKEN, SECRET, user_hash
from tests.tools import wait_until

HASH = "0x" + user_hash(1).hex()
BAD_FIELDS = [
    ({"subscriptionIds": [1, 2]}, "subscriptionIds has 2 entries, but userHashs has 1"),
    ({"payers": []}, "payers has 0"),
    ({"journal": {"id": "a"}}, "journal must be"),
    ({"subscriptionIds": [], "userHashs": [], "payers": None}, "subscriptionIds is empty"),
    ({"subscriptionIds": [1, "01"], "userHashs": [HASH, HASH[2:].upper()], "payers": None}, "rep"),
    ({"userHashs": None}, "userHashs must be an array"),
    *(({"userHashs": [bad]}, "userHashs[0]") for bad in (HASH[:-1], HASH + "\n", "0x", 5, None)),
    *(({"subscriptionIds": [bad]}, "Ids[0]") for bad in (-1, 1.0, True, "1e3", "٣", 2**256, [])),
    ({"chainId": 7}, "chainId 7 is not a known EVM chain"),
    ({"chainId": None}, "chainId"),
    *(({"requestId": bad}, "requestId") for bad in ("", "a/b", "..", "x" * 129, 5)),
    ({"payers": [{"wallet": "T123", "amount": "1"}]}, "payers[0]: not an EVM address"),
    ({"payers": [{"wallet": "0x" + "11" * 20, "amount": "1.5"}]}, "payers[0].amount"),
    ({"payers": ["me"]}, "payers[0]"),
]


def test_a_bad_request_names_its_cause_and_signs_nothing(evm):
    rig = evm().start(batch_size=2)
    for fields, cause in BAD_FIELDS:
        reply = rig.post([1], **fields)
        assert (reply.status_code, reply.json()["code"]) == (400, 0), fields
        assert cause in reply.json()["description"]
    for body in (b"", b"[]", b"\xff", b"[" * 100_000, b'{"chainId": %s}' % (b"9" * 5000)):
        assert rig.request("POST", rig.route, body).status_code == 400
    assert rig.request("POST", rig.route.replace("EVM", "TVM"), rig.body([1])).status_code == 400
    assert rig.request("POST", rig.route, b" " * 600_000).status_code == 413
    assert rig.request("GET", rig.route).json()["msg"] == "method_not_allowed"
    reply = rig.post([1, 2, 3])
    assert (reply.status_code, reply.json()["data"]) == (413, {"batchSize": 2})

    assert rig.sent() == []
    assert rig.request("GET", "/PayTool/batches/a").status_code == 404
    assert rig.start(function="charge(uint8[],bytes32[])").post([256]).status_code == 400


def test_a_signed_request_is_never_refused_whatever_has_changed_since(evm):
    rig = evm().start()
    rig.bill([1, 2])
    final = rig.final()
    rig.proxy.rules["*"] = lambda call: HANG_UP
    assert rig.start(batch_size=1).bill([1, 2]) == final


def test_ids_and_hashes_go_back_in_the_form_in_which_they_came(evm):
    rig = evm().start()
    ids, hashes = ["1", 2**256 - 1], [HASH[2:].upper(), HASH]
    rig.bill([1, 2], chainId="139", subscriptionIds=ids, userHashs=hashes)
    assert rig.final()["items"] == [
        {"subscriptionId": "1", "userHash": hashes[0], "result": "charged", "reason": None},
        {"subscriptionId": ids[1], "userHash": HASH, "result": "failed", "reason": "not active"},
    ]


def test_every_route_but_healthz_needs_a_fresh_signature_over_the_request(evm):
    rig = evm().start()
    body, old = json.dumps(rig.body([1])).encode(), str(int(time.time()) - 120)
    for method, path in [
        ("POST", rig.route),
        ("GET", "/PayTool/batches/a"),
        ("DELETE", "/PayTool/batches/a"),
        ("POST", "/PayTool/batches/a/abandon"),
        ("GET", "/PayTool/status"),
        ("GET", "/metrics"),
    ]:
        for headers in (
            {},
            {"Authorization": f"Bearer {SECRET}"},
            xpay.signed_headers(METRICS_TOKEN, method, path, body),
            xpay.signed_headers(SECRET, method, path, b"{}"),
            xpay.signed_headers(SECRET, method, "/healthz", body),
            {"X-PAY-TIMESTAMP": old, "X-PAY-SIGN": xpay.sign(SECRET, old, method, path, body)},
        ):
            reply = requests.request(method, rig.url + path, data=body, headers=headers)
            assert (reply.status_code, reply.json()["code"]) == (401, 0)
    assert rig.batch() is None
    assert requests.get(rig.url + "/healthz").status_code == 200


def test_the_metrics_token_reads_metrics_and_nothing_else(evm):
    rig = evm().start()
    rig.bill([1])
    fee = int(rig.final()["feePaid"])
    wait_until(lambda: rig.status()["balance"] == str(100 * 10**18 - fee))
    bearer = {"Authorization": f"Bearer {METRICS_TOKEN}"}
    text = requests.get(rig.url + "/metrics", headers=bearer).text
    values = dict(line.split() for line in text.splitlines() if not line.startswith("#"))
    assert values['signer_batches_total{chain="139",state="confirmed"}'] == "1.0"
    assert float(values['signer_fees_total{chain="139"}']) == fee / 10**18
    assert values['signer_alert{chain="139",kind="stuck"}'] == "0.0"
    assert rig.request("GET", "/metrics").status_code == 200
    assert requests.post(rig.url + rig.route, json=rig.body([2]), headers=bearer).status_code == 401


def test_status_names_the_last_batch_that_charged_anyone(evm):
    rig = evm().start()
    assert rig.status()["lastCharge"] is None
    for name, numbers in {"a": [1], "b": [2, 8, 3], "c": [9]}.items():
        rig.bill(numbers, name)
        assert rig.final(name)["state"] == "confirmed"
    last = {"txHash": rig.batch("b")["txHash"], "subscriptionIds": [2, 3]}
    assert rig.status()["lastCharge"] == last


def test_what_an_open_batch_was_signed_for_cannot_be_changed(evm):
    rig = evm().start()
    rig.chain.rpc("evm_setAutomine", False)
    rig.bill([1])
    for change in ({"contract": "0x" + "11" * 20}, {"function": "f(uint[],bytes32[])"}):
        with pytest.raises(ConfigError, match="chain 139 has open batches"):
            rig.start(**change)
    rig.biller = Wallet("a new key")
    with pytest.raises(ConfigError, match=rig.address):
        rig.start()


def test_two_chains_cannot_share_one_accounts_nonces(evm):
    rig, twin = evm(), evm()
    twin.chain_id, twin.biller = 140, rig.biller
    with pytest.raises(ConfigError, match="chains 139 and 140 use one account"):
        rig.start(beside=twin)
