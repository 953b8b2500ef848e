"""The references: the least that a route could do, on the merchant's own server and database."""

import base64
import hmac
import sqlite3
import sys
import threading
from contextlib import nullcontext
from typing import Any

import psycopg
from flask import Flask, abort, request

from paycycle.serving import Server, stop_signal


def create_app(database: str, secret: bytes) -> Flask:
    on_postgres = database.startswith("postgresql:")
    mark, own = "%s" if on_postgres else "?", threading.local()

    def connect() -> Any:
        if on_postgres:
            return psycopg.connect(database, autocommit=True)
        connection = sqlite3.connect(database, isolation_level=None, check_same_thread=False)
        connection.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
        return connection

    def own_connection() -> Any:
        if not hasattr(own, "connection"):
            own.connection = connect()
        return own.connection

    # SQLite's writers share a connection, behind a lock: otherwise they sleep in its busy handler.
    shared, lock = connect(), nullcontext() if on_postgres else threading.Lock()
    shared.execute("CREATE TABLE bare_callbacks (body bytea)")
    app = Flask(__name__)

    @app.post("/callbacks/payprotocol")
    def receive() -> str:
        """One HMAC and one durable insert."""
        body = request.get_data()
        signed = f"{request.headers['X-PAY-TIMESTAMP']}POST{request.path}".encode() + body
        expected = base64.b64encode(hmac.digest(secret, signed, "sha256")).decode()
        if not hmac.compare_digest(expected, request.headers["X-PAY-SIGN"]):
            abort(401)
        with lock:
            writer = own_connection() if on_postgres else shared
            writer.execute(f"INSERT INTO bare_callbacks VALUES ({mark})", [body])
        return "success"

    @app.get("/v1/customers/<id>/entitlements")
    def look_up(id: str) -> dict[str, object]:
        """One indexed query."""
        query = f"SELECT status, paid_through FROM subscriptions WHERE customer_id = {mark}"
        ((status, until),) = own_connection().execute(query, [id]).fetchall()
        return {"status": status, "until": until}

    @app.post("/webhooks")
    def be_a_backend() -> str:
        return ""

    return app


if __name__ == "__main__":
    database, secret, port, threads = sys.argv[1:]
    stop = stop_signal()
    with Server(create_app(database, secret.encode()), port=int(port), threads=int(threads)):
        stop.wait()
