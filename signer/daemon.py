"""Putting the signer together, and running it."""

import logging
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager

from contracts_abi.call import AbiError
from paycycle import outbound
from paycycle.config import ConfigError
from paycycle.logs import Redactor
from paycycle.serving import Server
from signer.api import create_app
from signer.chain import Chain
from signer.config import ChainConfig, Config, EvmConfig, TronConfig
from signer.contract import Contract
from signer.evm import chain as evm_chain
from signer.evm import node as evm_node
from signer.evm.wallet import Wallet
from signer.journal import Journal, sole_signer
from signer.journal.history import History
from signer.keys import Key, LocalKey, RemoteKey
from signer.keys.watch import watch
from signer.lane import MAX_REQUESTS, Lane
from signer.reading.evm import EvmSource
from signer.reading.reader import Reader
from signer.reading.source import Source
from signer.reading.tron import TronSource
from signer.rpc.link import MAX_REPLY_BYTES
from signer.settings import Settings
from signer.tracker import Tracker
from signer.tron import chain as tron_chain
from signer.tron import node as tron_node

log = logging.getLogger(__name__)

SPARE_THREADS = 4  # for status and look-ups, however busy the chains are
TRACKER_EXIT_SECONDS = 5


@contextmanager
def open_lane(config: Config, chain_id: int, key: bytes | Key, journal: Journal) -> Iterator[Lane]:
    """The one place that knows the families. It closes the key when it ends."""
    key = LocalKey(key) if isinstance(key, bytes) else key
    options, poll = config.chains[chain_id], config.poll_seconds
    try:
        contract = Contract(options)
    except AbiError as error:
        raise ConfigError(f"[chains.{chain_id}]: {error}") from None
    redact = Redactor(config.secrets())
    with closing(key), outbound.Session(max_bytes=MAX_REPLY_BYTES) as session:
        chain: Chain
        source: Source
        if isinstance(options, EvmConfig):
            wallet = Wallet(key, options.network_id, contract)
            history = _history(journal, chain_id, options, wallet.address)
            node = evm_node.Node(options, session, poll, redact)
            chain = evm_chain.EvmChain(options, contract, wallet, node, history, poll)
            source = EvmSource(options, node)
        else:
            assert isinstance(options, TronConfig)
            history = _history(journal, chain_id, options, tron_chain.address_of(options, key))
            tron = tron_node.Node(options, session, poll, redact)
            chain = tron_chain.TronChain(options, contract, key, tron, history, poll)
            source = TronSource(tron)
        yield Lane(chain_id, options, contract, chain, Reader(options, source), history)


def _history(journal: Journal, chain_id: int, options: ChainConfig, address: str) -> History:
    return History(journal, chain_id, f"{options.family}:{options.network_id}:{address}")


@contextmanager
def run(
    config: Config, settings: Settings, keys: Mapping[int, bytes | Key], host: str, port: int
) -> Iterator[Server]:
    """Serve and track for the length of the block, then finish the requests in hand."""
    with ExitStack() as stack:
        stack.enter_context(sole_signer(config.journal))
        journal = stack.enter_context(closing(Journal(config.journal)))
        lanes = {
            chain_id: stack.enter_context(open_lane(config, chain_id, key, journal))
            for chain_id, key in keys.items()
        }
        _check_scopes(journal, lanes)
        journal.begin_run()
        app = create_app(settings, journal, lanes, config.repeat_guard_seconds)
        server = Server(app, host, port, threads=MAX_REQUESTS * len(lanes) + SPARE_THREADS)
        stack.enter_context(_tracking(lanes, keys, config))
        with server:
            log.info("signer listening", extra={"url": server.url, "chains": len(lanes)})
            yield server
            log.info("signer stopping")
    log.info("signer stopped")


def _check_scopes(journal: Journal, lanes: Mapping[int, Lane]) -> None:
    accounts: dict[str, int] = {}
    for chain_id, lane in lanes.items():
        if (other := accounts.setdefault(lane.scope.account, chain_id)) != chain_id:
            raise ConfigError(f"chains {other} and {chain_id} use one account on one network")
    for chain_id, scope in journal.open_scopes():
        if chain_id not in lanes or lanes[chain_id].scope != scope:
            names = ", ".join(row["request_id"] for row in journal.open_summary(chain_id)[:20])
            raise ConfigError(
                f"chain {chain_id} has open batches ({names}) from {scope.account}: keep its"
                " network, key, contract, function and arguments as they were until those are"
                " final, or give them up with `paycycle-signer forget --config`"
            )


@contextmanager
def _tracking(
    lanes: Mapping[int, Lane], keys: Mapping[int, bytes | Key], config: Config
) -> Iterator[None]:
    stop = threading.Event()
    threads = [
        threading.Thread(target=Tracker(lane, config).run, args=[stop], daemon=True)
        for lane in lanes.values()
    ]
    remote = {chain_id: key for chain_id, key in keys.items() if isinstance(key, RemoteKey)}
    for chain_id, key in remote.items():
        arguments = [key, lanes[chain_id].alerts, config.poll_seconds, stop]
        threads.append(threading.Thread(target=watch, args=arguments, daemon=True))
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        stop.set()
        # A round can be cut off anywhere, so one that waits on a node is not waited for.
        for lane in lanes.values():
            lane.chain.endpoints.abort()
        for key in remote.values():
            key.close()
        for thread in threads:
            thread.join(TRACKER_EXIT_SECONDS)
