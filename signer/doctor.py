"""Checks a configuration against its chains. It signs no transaction, and sends nothing."""

import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

from contracts_abi import bytecode
from paycycle.config import ConfigError, read_toml, validate
from signer import config as signer_config
from signer import health, keys, networks
from signer.alerts import Kind, Trouble
from signer.chain import PastCall, Reading, TooHeavy
from signer.config import LEARN_CONTRACT, Config
from signer.daemon import open_lane
from signer.journal import Journal
from signer.lane import Lane
from signer.rpc import lag
from signer.settings import Settings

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


def load(path: Path, only: int | None, env: Mapping[str, str]) -> Config:
    """If the file is unfinished, the error lists all that is missing, keys and settings too."""
    try:
        return signer_config.load(path, only=only, learning=True)
    except signer_config.Unfinished:
        problems = [each.detail for each in settings_findings(env)]
    try:
        signer_config.load(path, only=only)
    except signer_config.Unfinished as unfinished:
        problems += unfinished.problems
    for name, table in read_toml(path)["chains"].items():
        if name.isdecimal() and only in (None, int(name)):
            problems += filter(None, [_missing_key(int(name), table, path.parent, env)])
    raise ConfigError("\n  ".join(["the configuration is not finished:", *problems]))


def _missing_key(
    chain_id: int, table: Mapping[str, object], folder: Path, env: Mapping[str, str]
) -> str | None:
    family, keystore = str(table.get("family")).strip().lower(), table.get("keystore")
    if not (model := signer_config.FAMILIES.get(family)) or "key" in table:
        return None
    try:
        if keystore:
            path = folder / Path(str(keystore)).expanduser()
            known: dict[str, Any] = {"family": family, "keystore": path}
            keys.require_keystore(env, chain_id, model.model_construct(**known))
        else:
            keys.key_from_env(env, model.key_variable, chain_id)
    except ConfigError as error:
        return str(error)
    return None


def settings_findings(env: Mapping[str, str]) -> list[Finding]:
    """Only a warning, since `doctor` also runs on the vendor's env file, which has none of ours."""
    try:
        validate(Settings, env)
    except ConfigError as error:
        return [Finding("settings", "warning", f"{error}; `serve` will not start without it")]
    return []


def examine(
    config: Config, chain_id: int, keyring: keys.Keyring, tx_hash: str | None
) -> Iterator[Finding]:
    try:
        key = keyring.key(chain_id, config.chains[chain_id])
    except ConfigError as error:
        key = None
        yield Finding("key", "failed", str(error))
    if isinstance(key, keys.RemoteKey):
        yield _signature(key)
    with closing(Journal(None)) as journal:
        urls = _urls(config, chain_id, journal)
        yield from urls
        with open_lane(config, chain_id, key or STAND_IN_KEY, journal) as lane:
            if key:
                yield Finding("key", "ok", f"bills from {lane.chain.address}")
            try:
                lane.chain.endpoints.head()
            except Trouble:
                if any(lane.contract.address):
                    yield Finding("contract", "not checked", "no RPC URL works")
                else:
                    yield Finding("contract", "failed", f"not set; {LEARN_CONTRACT}")
                return
            try:
                yield from _on_chain(lane, key is not None, tx_hash)
            except Trouble as trouble:
                yield Finding("rpc", "failed", f"{trouble}; run doctor again")


def _signature(key: keys.RemoteKey) -> Finding:
    if fault := key.check():
        return Finding("signature", "failed", str(fault))
    detail = f"{key.service.name} has signed a test digest that fits key_address"
    try:
        exportable = key.service.can_be_exported()
    except keys.KeyTrouble as trouble:
        return Finding("signature", "warning", f"{detail}, but then {trouble}")
    if exportable:
        remedy = "it can be copied out of the token; mark it sensitive and not extractable"
        return Finding("signature", "warning", f"{detail}, but {remedy}")
    return Finding("signature", "ok", detail)


def _urls(config: Config, chain_id: int, journal: Journal) -> list[Finding]:
    """Each URL by itself makes every call that billing needs. Then their heads are compared."""
    options = config.chains[chain_id]
    findings: dict[str, Finding] = {}
    heads: dict[str, lag.Head] = {}
    with ExitStack() as stack:
        lanes = {}
        for number, endpoint in enumerate(options.rpc_urls, 1):
            alone = replace(
                config, chains={chain_id: options.model_copy(update={"rpc_urls": [endpoint]})}
            )
            lane = stack.enter_context(open_lane(alone, chain_id, STAND_IN_KEY, journal))
            name = f"rpc {number}"
            findings[name] = _probe(name, lane)
            if findings[name].status != "failed":
                lanes[name] = lane
        for name, lane in lanes.items():
            with suppress(Trouble):
                heads[name] = lane.chain.endpoints.head()
    network = options.network
    for name, head in heads.items():
        others = [each for other, each in heads.items() if other != name]
        if fault := lag.fault(head, others, options.max_lag_seconds, public=network.public):
            findings[name] = Finding(name, "failed", f"{fault}; repair or replace it")
        elif lag.is_stale(head, options.max_lag_seconds):
            detail = (
                f"its newest block is {lag.in_words(lag.age(head))} old, so no payer will be"
                " declined on its word; check that it is in sync, and this host's clock"
            )
            findings[name] = Finding(name, "failed" if network.steady else "warning", detail)
    return list(findings.values())


def _probe(name: str, lane: Lane) -> Finding:
    try:
        lacks = lane.chain.probe()
    except Trouble as trouble:
        problem = trouble.cause.removeprefix("RPC URL 1").lstrip(": ")
        remedy = trouble.remedy or "check the URL and its credentials"
        return Finding(name, "failed", f"{problem}; {remedy}")
    if lacks:
        return Finding(name, "warning", "; ".join(lacks))
    network = networks.describe(lane.config.family, lane.config.network_id)
    return Finding(name, "ok", f"answers every call that billing needs, on network {network}")


def _on_chain(lane: Lane, has_key: bool, tx_hash: str | None) -> Iterator[Finding]:
    if has_key:
        reading = lane.chain.read_account()
        yield _balance(lane, reading)
        for trouble in reading.troubles:
            if trouble.kind is Kind.NO_PERMISSION:
                yield Finding("permission", "failed", str(trouble))
            elif trouble.kind is Kind.FOREIGN_PENDING:
                # This may be a running signer's, since its journal is not read here.
                waiting = f"{lane.chain.address} has transactions waiting to be mined"
                yield Finding("nonce", "warning", f"{waiting}; `status` says if they are foreign")
    else:
        yield Finding("balance", "not checked", "there is no key")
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


def _balance(lane: Lane, reading: Reading) -> Finding:
    held = lane.config.coins(reading.balance)
    if resources := reading.resources:
        held += f", {resources.energy:,} energy and {resources.bandwidth:,} bandwidth"
    if reading.can_pay and not health.low_balance(lane, reading):
        return Finding("balance", "ok", held)
    remedy = f"{held}, which is low; fund {lane.chain.address}"
    return Finding("balance", "warning" if reading.can_pay else "failed", remedy)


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
    elif pairs is not None and call.would_encode(past.data):
        detail = f"selector {selector}; we would encode its {len(pairs)} item(s) to the same bytes"
        yield Finding("tx encoding", "ok", detail)
    else:
        detail = f"selector {selector} matches, but we would encode other bytes; correct arguments"
        yield Finding("tx encoding", "failed", detail)
    if has_key and show(past.sender) != lane.chain.address:
        detail = f"it came from {show(past.sender)}; the contract may accept only that account"
        yield Finding("tx sender", "warning", detail)
