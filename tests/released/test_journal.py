"""Today's signer takes over a released journal, configuration and keystore."""

import sqlite3
import time
from contextlib import closing
from pathlib import Path

from sandbox.chains.tron_wire import Transaction
from tests.released import chains
from tests.released.files import differences, read, read_json
from tests.released.surface import metric_lines
from tests.tools import wait_until

OUTCOMES = {"mined": "confirmed", "unsent": "confirmed", "abandoned": "dropped"}


def install(folder, shown):
    """Put the files in place, as if the release had been stopped a moment ago."""
    Path("keystore.json").write_bytes(read(folder / "keystore.json"))
    Path("signer.db").write_bytes(read(folder / "journal.gz"))
    since = {"since": time.time() - shown["recorded_at"]}
    with closing(sqlite3.connect("signer.db")) as journal, journal:
        journal.execute(
            "UPDATE batches SET created_at = created_at + :since, settled_at = settled_at + :since",
            since,
        )
        journal.execute("UPDATE transactions SET signed_at = signed_at + :since", since)


def replay(contracts, mined):
    for raw in mined["evm"]:
        contracts["evm"].chain.rpc("eth_sendRawTransaction", raw)
    node = contracts["tvm"].chain.node
    for raw in mined["tvm"]:
        node.broadcast(Transaction.decode(bytes.fromhex(raw)))
        node.produce(3)


def names(value, path=""):
    if isinstance(value, list):
        return {name for each in value for name in names(each, path)}
    fields = value.items() if isinstance(value, dict) else ()
    return {path}.union(*(names(each, f"{path}/{key}") for key, each in fields))


def test_settled_batches_stay_and_open_ones_are_seen_through(release):
    folder, clock = release / "signer", chains.SetClock()
    shown = read_json(folder / "shown.json.gz")
    install(folder, shown)
    with chains.contracts(clock) as contracts:
        replay(contracts, shown["mined"])
        tron = contracts["tvm"].chain.node
        clock.now = lambda: int(time.time())
        tron.block_seconds = 0.05
        tron.release()
        urls = {family: each.chain.url for family, each in contracts.items()}
        with chains.serving((folder / "signer.toml").read_text(), urls) as signer:
            wait_until(lambda: not any(each["openBatches"] for each in signer.status().values()))

            for id, then in shown["batches"].items():
                now = signer.batch(id)
                if then["state"] == "pending":
                    assert now["state"] == OUTCOMES[id.partition("-")[2]], (id, now)
                    assert set(then["hashes"]) <= set(now["hashes"])
                    assert names(then) <= names(now)
                else:
                    assert list(differences(then, now, id)) == []

            for id, asked in shown["requests"].items():
                again = signer.bill(asked["family"], id, asked["numbers"])
                assert again.json()["data"]["hashes"] == signer.batch(id)["hashes"]
            assert signer.bill("evm", "voided", [12]).status_code == 409

            for family, billing in contracts.items():
                # A request with no ID must not repeat a recent charge, which the journal holds.
                batch = signer.bill(family, None, [1, 9]).json()["data"]
                assert [each["subscriptionId"] for each in batch["skipped"]] == [1]
                wait_until(lambda id=batch["requestId"]: signer.batch(id)["state"] == "confirmed")
                assert chains.charged(billing) == [1, 2, 4, 5, 6, 7, 9]
                then, now = shown["status"][family], signer.status()[family]
                assert now["address"] == then["address"]
                assert int(now["feesTotal"]) > int(then["feesTotal"]) > 0

            assert metric_lines(shown["metrics"]) <= metric_lines(
                signer.request("GET", "/metrics").text
            )
            assert signer.request("GET", "/healthz").json()["status"] == "ok"
            assert signer.request("DELETE", "/PayTool/batches/evm-mined").status_code == 409

            # With a batch open and an alert raised, the status has every field that it had.
            tron.hold()
            contracts["tvm"].chain.set_native_balance(chains.BILLER.address, 100 * 10**6)
            signer.bill("tvm", "held", [10]).raise_for_status()
            wait_until(lambda: signer.status()["tvm"]["alerts"])
            assert names(list(shown["status"].values())) <= names(list(signer.status().values()))
            assert signer.request("POST", "/PayTool/batches/held/abandon").status_code == 200
