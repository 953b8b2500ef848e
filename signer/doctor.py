"""Checks a configuration against its chains. It signs and sends nothing."""

import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import Literal, NamedTuple

from contracts_abi import bytecode
from paycycle.config import ConfigError
from signer.alerts import Kind, Trouble
from signer.chain import PastCall, TooHeavy
from signer.config import LEARN_CONTRACT, Config
from signer.daemon import open_lane
from signer.journal import Journal
from signer.keys import Keyring
from signer.lane import Lane

MAX_PROXY_DEPTH = 3
STAND_IN_KEY = (1).to_bytes(32)  # lets the other checks run while the real key is missing


class Finding(NamedTuple):
    check: str
    status: Literal["ok", "warning", "failed", "not checked"]
    detail: str


def parse_hash(text: str) -> str:
    match = re.fullmatch(r"(?:0x)?([0-9a-f]{64})", text.strip().lower())
    if not match:
        raise ConfigError("--tx must be a transaction hash of 64 hex digits")
    return match[1]


def examine(
    config: Config, chain_id: int, keyring: Keyring, tx_hash: str | None
) -> Iterator[Finding]:
    options = config.chains[chain_id]
    try:
        key = keyring.key(chain_id, options)
    except ConfigError as error:
        key = None
        yield Finding("key", "failed", str(error))
    with closing(Journal(None)) as journal:
        working = []
        for number, endpoint in enumerate(options.rpc_urls, 1):
            alone = {chain_id: options.model_copy(update={"rpc_urls": [endpoint]})}
            with open_lane(replace(config, chains=alone), chain_id, STAND_IN_KEY, journal) as lane:
                finding = _endpoint(lane, number)
            working.append(finding.status == "ok")
            yield finding
        with open_lane(config, chain_id, key or STAND_IN_KEY, journal) as lane:
            if key:
                yield Finding("key", "ok", f"bills from {lane.chain.address}")
            if not any(working):
                yield Finding("contract", "not checked", "no RPC URL works")
                return
            try:
                yield from _on_chain(lane, key is not None, tx_hash)
            except Trouble as trouble:
                yield Finding("rpc", "failed", f"{trouble}; run doctor again")


def _endpoint(lane: Lane, number: int) -> Finding:
    name = f"rpc {number}"
    try:
        lane.chain.balance()
    except Trouble as trouble:
        wrong = trouble.kind is Kind.WRONG_NETWORK
        remedy = "correct the URL or network_id" if wrong else "check the URL and its credentials"
        problem = str(trouble).removeprefix("RPC URL 1").lstrip(": ")
        return Finding(name, "failed", f"{problem}; {remedy}")
    return Finding(name, "ok", f"answers, on network {lane.config.network_id}")


def _on_chain(lane: Lane, has_key: bool, tx_hash: str | None) -> Iterator[Finding]:
    yield _balance(lane) if has_key else Finding("balance", "not checked", "there is no key")
    if not any(lane.contract.address):
        yield Finding("contract", "failed", "not set" if tx_hash else f"not set; {LEARN_CONTRACT}")
    elif code := lane.chain.code(lane.contract.address):
        yield Finding("contract", "ok", f"{lane.config.contract} has {len(code)} bytes of code")
        yield _selector(lane, code)
        if has_key:
            yield _empty_call(lane)
    else:
        yield Finding("contract", "failed", f"no code at {lane.config.contract}; correct contract")
    if tx_hash is None:
        yield Finding("transaction", "not checked", "give an earlier billing call with --tx")
    elif past := lane.chain.past_call(tx_hash):
        yield from _compare(lane, past, has_key)
    else:
        yield Finding("transaction", "failed", "the node does not know it; check hash and chain")


def _balance(lane: Lane) -> Finding:
    balance = lane.chain.balance()
    held = lane.config.coins(balance)
    if balance and balance >= lane.config.units(lane.config.low_balance):
        return Finding("balance", "ok", held)
    remedy = f"{held}, which is low; fund {lane.chain.address}"
    return Finding("balance", "warning" if balance else "failed", remedy)


def _selector(lane: Lane, code: bytes) -> Finding:
    call, address, place = lane.contract.call, lane.contract.address, "the contract"
    name = f"0x{call.selector.hex()} ({call.signature})"
    for _ in range(MAX_PROXY_DEPTH):
        if bytecode.has_selector(code, call.selector):
            return Finding("selector", "ok", f"{name} is in {place}")
        behind = bytecode.clone_target(code) or lane.chain.implementation(address)
        if not behind:
            break
        address, code = behind, lane.chain.code(behind)
        place = f"{lane.config.form.show(behind)}, behind the proxy"
    if bytecode.delegates(code):
        detail = f"{name} is not in {place}, which may be a proxy; confirm it with --tx"
        return Finding("selector", "not checked", detail)
    return Finding("selector", "failed", f"{name} is not in {place}; correct function")


def _empty_call(lane: Lane) -> Finding:
    try:
        reason = lane.simulate([])
    except TooHeavy:
        return Finding("call", "not checked", "the node timed out running an empty batch")
    if reason is None:
        return Finding("call", "ok", "the contract accepts an empty batch from this account")
    return Finding(
        "call",
        "warning",
        f"an empty batch reverts ({reason or 'no reason given'}); unless it is only for being"
        " empty, check that this account may bill and that the contract is not paused",
    )


def _compare(lane: Lane, past: PastCall, has_key: bool) -> Iterator[Finding]:
    show, call = lane.config.form.show, lane.contract.call
    if not past.contract or len(past.data) < 4:
        yield Finding("transaction", "failed", "it is not a contract call; pick a billing one")
        return
    contract, selector = show(past.contract), f"0x{past.data[:4].hex()}"
    if past.contract == lane.contract.address:
        yield Finding("tx contract", "ok", f"it called {contract}")
    else:
        yield Finding("tx contract", "failed", f'set contract = "{contract}", which it called')
    pairs = call.decode(past.data)
    if past.data[:4] != call.selector:
        detail = (
            f"its selector is {selector}, but {call.signature} gives 0x{call.selector.hex()};"
            " set function to the signature that the vendor or an explorer shows"
        )
        yield Finding("tx encoding", "failed", detail)
    elif pairs is not None and call.encode(pairs) == past.data:
        detail = f"selector {selector}; we would encode its {len(pairs)} item(s) to the same bytes"
        yield Finding("tx encoding", "ok", detail)
    else:
        detail = f"selector {selector} matches, but we would encode other bytes; correct arguments"
        yield Finding("tx encoding", "failed", detail)
    if has_key and show(past.sender) != lane.chain.address:
        detail = f"it came from {show(past.sender)}; the contract may accept only that account"
        yield Finding("tx sender", "warning", detail)
