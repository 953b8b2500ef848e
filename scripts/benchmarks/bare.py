"""The reference for callbacks: one HMAC and one durable insert, on the merchant's own server."""

import base64
import hmac
import sqlite3
import sys
import threading

from flask import Flask, abort, request

from paycycle.serving import Server, stop_signal


def create_app(database: str, secret: bytes) -> Flask:
    # One connection behind a lock: a connection per thread would sleep in SQLite's busy handler.
    connection = sqlite3.connect(database, isolation_level=None, check_same_thread=False)
    connection.executescript(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE callbacks (body)"
    )
    app, lock = Flask(__name__), threading.Lock()

    @app.post("/callbacks/payprotocol")
    def receive() -> str:
        body = request.get_data()
        signed = f"{request.headers['X-PAY-TIMESTAMP']}POST{request.path}".encode() + body
        expected = base64.b64encode(hmac.digest(secret, signed, "sha256")).decode()
        if not hmac.compare_digest(expected, request.headers["X-PAY-SIGN"]):
            abort(401)
        with lock:
            connection.execute("INSERT INTO callbacks VALUES (?)", [body])
        return "success"

    return app


if __name__ == "__main__":
    database, secret, port, threads = sys.argv[1:]
    stop = stop_signal()
    with Server(create_app(database, secret.encode()), port=int(port), threads=int(threads)):
        stop.wait()
