"""`serve --watch-only`: the reading routes with no key and no journal."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from flask import Flask, Response, jsonify
from werkzeug.exceptions import Forbidden

from paycycle import outbound
from paycycle.logs import Redactor
from paycycle.serving import Server
from signer import envelope
from signer.alerts import ADVISORY, Kind
from signer.config import Config, EvmConfig, TronConfig
from signer.evm import node as evm_node
from signer.reading import routes
from signer.reading.evm import EvmSource
from signer.reading.node_check import NodeCheck
from signer.reading.reader import Reader
from signer.reading.tron import TronSource
from signer.rpc.link import MAX_REPLY_BYTES
from signer.settings import Settings
from signer.tron import node as tron_node

log = logging.getLogger(__name__)


@contextmanager
def run(config: Config, settings: Settings, host: str, port: int) -> Iterator[Server]:
    with ExitStack() as stack:
        session = stack.enter_context(outbound.Session(max_bytes=MAX_REPLY_BYTES))
        readers = {chain_id: _reader(config, chain_id, session) for chain_id in config.chains}
        checks = {
            chain_id: stack.enter_context(NodeCheck(chain_id, reader, config.poll_seconds))
            for chain_id, reader in readers.items()
        }
        stack.callback(session.abort)
        with Server(_create_app(settings, readers, checks), host, port) as server:
            log.info("signer listening", extra={"url": server.url, "watch_only": True})
            yield server
            log.info("signer stopping")
    log.info("signer stopped")


def _reader(config: Config, chain_id: int, session: outbound.Session) -> Reader:
    options = config.chains[chain_id]
    common = (session, config.poll_seconds, Redactor(config.secrets()))
    if isinstance(options, EvmConfig):
        return Reader(options, EvmSource(options, evm_node.Node(options, *common)))
    assert isinstance(options, TronConfig)
    return Reader(options, TronSource(tron_node.Node(options, *common)))


def _create_app(
    settings: Settings, readers: Mapping[int, Reader], checks: Mapping[int, NodeCheck]
) -> Flask:
    app = envelope.new_app(settings)
    app.register_error_handler(Exception, envelope.refuse)
    routes.register(app, readers, envelope.success)

    @app.route("/PayTool/<path:_rest>", methods=["GET", "POST", "DELETE"])
    def refuse(_rest: str) -> Response:
        raise Forbidden("this signer runs with --watch-only: it has no key, and bills nothing")

    @app.get("/PayTool/status")
    def get_status() -> Response:
        chains = [_status(id, readers[id], each.alerts.active()) for id, each in checks.items()]
        return envelope.success({"watchOnly": True, "chains": chains})

    @app.get("/healthz")
    def healthz() -> Response:
        return jsonify(status="ok")

    @app.get("/healthz/billing")
    def billing_health() -> tuple[Response, int]:
        kinds = {kind for each in checks.values() for kind in each.alerts.active()}
        return envelope.health(sorted(kinds - ADVISORY))

    return app


def _status(chain_id: int, reader: Reader, alerts: Mapping[Kind, str]) -> dict[str, Any]:
    faults = [message for kind, message in alerts.items() if kind not in ADVISORY]
    return {
        "chainId": chain_id,
        "family": reader.config.family,
        "network": reader.config.network.name,
        "spender": reader.config.form.show(reader.spender),
        "watchOnly": True,
        "healthy": not faults,
        "error": faults[0] if faults else None,
        "alerts": [{"kind": kind, "message": message} for kind, message in alerts.items()],
    }
