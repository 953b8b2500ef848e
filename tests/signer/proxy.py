"""A proxy in front of a node, which records calls and misbehaves on request."""

import json
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.request import ProxyHandler, Request, build_opener

HANG_UP = object()
urlopen = build_opener(ProxyHandler({})).open


@dataclass
class Http:
    status: int
    body: str = "<html>no</html>"
    headers: dict = field(default_factory=dict)


@dataclass
class Call:
    """`name` is a JSON-RPC method or a TRON path, and `params` its parameters or body."""

    name: str
    params: object
    path: str
    headers: dict
    url: str
    body: dict

    def forward(self):
        data = json.dumps(self.body).encode()
        with urlopen(Request(self.url, data, {"Content-Type": "application/json"})) as reply:
            return json.load(reply)

    def result(self, value):
        return {"jsonrpc": "2.0", "id": self.body["id"], "result": value}

    def error(self, message, code=-32000):
        error = {"code": code, "message": message}
        return {"jsonrpc": "2.0", "id": self.body["id"], "error": error}


class Proxy:
    """`rules` maps a call's name, or "*", to a function from the `Call` to the reply."""

    def __init__(self, upstream, solidity_upstream=None):
        self.upstream = upstream
        self.solidity_upstream = solidity_upstream or upstream
        self.rules = {}
        self.calls = []
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.proxy = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()

    def seen(self, name):
        return [call for call in self.calls if call.name == name]

    def answer(self, path, headers, body):
        if "method" in body:
            call = Call(body["method"], body["params"], path, headers, self.upstream, body)
        else:
            name = path[path.index("wallet") :].partition("?")[0]
            upstream = self.solidity_upstream if "solidity" in name else self.upstream
            call = Call(name, body, path, headers, f"{upstream}/{name}", body)
        self.calls.append(call)
        return (self.rules.get(call.name) or self.rules.get("*") or Call.forward)(call)


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        reply = self.server.proxy.answer(self.path, dict(self.headers), body)
        if reply is HANG_UP:
            return
        if not isinstance(reply, Http):
            reply = Http(200, json.dumps(reply))
        with suppress(ConnectionError):  # the signer may have stopped waiting
            self.send_response(reply.status)
            for name, value in reply.headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(reply.body.encode())

    def log_message(self, *_):
        pass
