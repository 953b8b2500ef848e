"""A signer's journal with settled and open batches of both families, and its keystore."""

import sqlite3
import time
from contextlib import closing
from pathlib import Path

from contracts_abi import reference
from signer.keys import write_keystore
from tests.released import chains, files
from tests.signer.proxy import Http, Proxy
from tests.tools import wait_until

BROADCASTS = {"evm": "eth_sendRawTransaction", "tvm": "wallet/broadcasthex"}
RECEIPTS = {"evm": "eth_getTransactionReceipt", "tvm": "walletsolidity/gettransactioninfobyid"}
CHAIN = """
[chains.{chain_id}]
family = "{family}"
rpc_urls = ["{url}"]
network_id = {network_id}
contract = "{contract}"
function = "{function}"
keystore = "keystore.json"
confirmations = 1
"""


def record(out):
    out /= "signer"
    write_keystore(Path("keystore.json"), chains.BILLER.key, chains.PASSWORD, "evm")
    with (
        chains.contracts(chains.SetClock()) as contracts,
        closing(Proxy(contracts["evm"].chain.url)) as evm,
        closing(Proxy(contracts["tvm"].chain.url)) as tron,
    ):
        config = 'journal = "signer.db"\npoll_seconds = 0.05\n'
        config += "".join(map(_table, contracts.values()))
        with chains.serving(config, {"evm": evm.url, "tvm": tron.url}) as signer:
            asked, mined = {}, {}
            for family, proxy in (("evm", evm), ("tvm", tron)):
                mined[family] = _bill(signer, contracts[family].chain, proxy, asked)
            signer.request("DELETE", "/PayTool/batches/voided").raise_for_status()
            shown = {
                "recorded_at": time.time(),
                "requests": asked,
                "mined": mined,
                "batches": {id: signer.batch(id) for id in (*asked, "voided")},
                "status": signer.status(),
                "metrics": signer.request("GET", "/metrics").text,
            }
    with closing(sqlite3.connect("signer.db")) as journal:
        journal.execute("VACUUM INTO 'copy.db'")
    files.write(out / "journal.gz", Path("copy.db").read_bytes())
    files.write(out / "keystore.json", Path("keystore.json").read_bytes())
    files.write(out / "signer.toml", config.encode())
    files.write_json(out / "shown.json.gz", shown)


def _table(billing):
    chain = billing.chain
    return CHAIN.format(
        chain_id=chains.CHAIN_IDS[chain.family],
        family=chain.family,
        url=chains.NODE_URLS[chain.family],
        network_id=chain.network_id,
        contract=chain.format(billing.address),
        function=reference.CHARGE,
    )


def _bill(signer, chain, proxy, asked):
    """Leave one batch in each state, and return the transactions that were mined."""
    family, mined = chain.family, []

    def bill(name, numbers, *, mine=False):
        request_id = f"{family}-{name}"
        signer.bill(family, request_id, numbers).raise_for_status()
        asked[request_id] = {"family": family, "numbers": numbers}
        if mine:
            sent = proxy.seen(BROADCASTS[family])[-1].params
            mined.append(sent[0] if family == "evm" else sent["transaction"])
            if family == "tvm":
                chain.node.produce(3)
        return request_id

    settled = bill("confirmed", [1, 2, chains.PENNILESS], mine=True)
    wait_until(lambda: signer.batch(settled)["state"] == "confirmed")
    if family == "tvm":  # only there does a simulation show that a single charge would fail
        bill("skipped", [chains.PENNILESS])
    proxy.rules[RECEIPTS[family]] = lambda call: call.result(None) if family == "evm" else {}
    bill("mined", [4, 5], mine=True)
    proxy.rules[BROADCASTS[family]] = lambda call: Http(503)
    bill("unsent", [6, 7])
    abandoned = bill("abandoned", [8])
    signer.request("POST", f"/PayTool/batches/{abandoned}/abandon").raise_for_status()
    if family == "evm":
        wait_until(lambda: len(signer.batch(abandoned)["hashes"]) == 2)  # its no-op is signed
    return mined
