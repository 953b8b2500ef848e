"""A gateway and a signer on real sockets that do exactly what a test tells them to.

The sandbox shows that the parts work together. These are for the failures and orderings that a
test has to choose by hand.
"""

import base64
import hashlib
import hmac
import json
import threading
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count
from urllib.parse import parse_qsl, urlsplit

DAY = 86400
API_KEY, API_SECRET, SIGNER_SECRET = "key-for-tests", "secret-for-tests", "s" * 32
PRICE = 29_990_000
TOKEN = "0x" + "70" * 20
DROP = object()  # close the connection without answering


def signature(secret, timestamp, method, path, body):
    digest = hmac.digest(secret.encode(), f"{timestamp}{method}{path}".encode() + body, "sha256")
    return base64.b64encode(digest).decode()


def digest(text):
    return "0x" + hashlib.sha256(str(text).encode()).hexdigest()


@dataclass
class Request:
    method: str
    target: str
    headers: object
    body: bytes

    @property
    def path(self):
        return urlsplit(self.target).path

    @property
    def values(self):
        return json.loads(self.body) if self.body else dict(parse_qsl(urlsplit(self.target).query))

    def signed_with(self, secret):
        timestamp = self.headers["X-PAY-TIMESTAMP"]
        expected = signature(secret, timestamp, self.method, self.target, self.body)
        return self.headers["X-PAY-SIGN"] == expected


class Stub:
    """Answers with `answer(request)`: DROP, or (status, JSON or bytes[, headers]).

    `intercept(request, answer)`, if set, decides instead.
    """

    def __init__(self, answer=None):
        self.requests, self.intercept, self.port = [], None, 0
        self.answer = answer or self.answer
        self.start()

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    def start(self):
        stub = self

        class Handler(BaseHTTPRequestHandler):
            def serve(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                request = Request(self.command, self.path, self.headers, body)
                stub.requests.append(request)
                reply = stub.intercept(request, stub.answer) if stub.intercept else None
                reply = reply or stub.answer(request)
                if reply is DROP:
                    return
                status, content, *headers = reply
                raw = content if isinstance(content, bytes) else json.dumps(content).encode()
                self.send_response(status)
                for name, value in {"Content-Length": len(raw), **dict(*headers)}.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(raw)

            do_GET = do_POST = do_DELETE = do_HEAD = serve  # noqa: N815

            def log_message(self, *args):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", self.port), Handler, False)
        self._server.request_queue_size = 128
        self._server.server_bind()
        self._server.server_activate()
        self.port = self._server.server_port
        threading.Thread(target=self._server.serve_forever, args=(0.005,), daemon=True).start()

    def stop(self):
        self._server.shutdown()
        self._server.server_close()

    def calls(self, fragment):
        return [request for request in self.requests if fragment in request.path]


class Gateway(Stub):
    """Its rows are plain dicts in the default wire format, which tests may edit.

    It calls every approved row chargeable unless `guarded` is set, so only the merchant's own
    schedule stands between a customer and a second charge.
    """

    def __init__(self, clock):
        self.clock, self.rows, self.charges = clock, {}, []
        self.guarded, self.page_size, self.interval = False, 500, 30 * DAY
        self._ids = count(1001)
        super().__init__()

    def answer(self, request):
        if request.headers["X-PAY-KEY"] != API_KEY or not request.signed_with(API_SECRET):
            return 401, {"code": 401, "msg": "bad signature"}
        values = request.values
        match request.path.removeprefix("/api/mer"):
            case "/subscribe/payment/create":
                id = self.add_row(values["planId"], values["chainId"], values["userId"])
                data = {"subscriptionId": id, **self._link(f"/subscribe?id={id}")}
            case "/subscribe/cancel/create":
                data = self._link(f"/unsubscribe?id={values['subscriptionId']}")
            case "/subscribe/list":
                only = values.get("subscriptionId")
                rows = [row for id, row in list(self.rows.items()) if only in (None, str(id))]
                data = self._page(rows, values)
            case "/subscribe/chargeable/list":
                rows = [row for row in list(self.rows.values()) if row["subscriptionStatus"] == 0]
                data = self._page([self._flagged(row) for row in rows], values)
            case "/conf/list/chain":
                data = [
                    {"chainId": 139, "chainName": "Ethereum"},
                    {"chainId": 136, "chainName": "TRON"},
                ]
            case "/conf/list/currency":
                data = [{"currencyId": 1, "symbol": "USDT", "address": TOKEN, "decimals": 6}]
            case _:
                return 404, {"code": 404, "msg": "no such route"}
        return 200, {"code": 200, "msg": "ok", "data": data}

    def add_row(self, plan_id, chain_id, user_id):
        id = next(self._ids)
        self.rows[id] = {
            "subscriptionId": id,
            "planId": plan_id,
            "chainId": chain_id,
            "userId": user_id,
            "userHash": None,
            "fromAddress": None,
            "subscriptionStatus": 1,
            "nextPayTime": 0,
            "transferHash": None,
        }
        return id

    # Each of these changes the row and returns the callback that would tell of it.

    def register(self, id):
        wallet = digest(f"wallet {id}")[:42]
        self.rows[id].update(subscriptionStatus=2, userHash=digest(id), fromAddress=wallet)
        return self._callback(id, "SubscriptionRegister")

    def approve(self, id):
        self.register(id)
        self.rows[id].update(subscriptionStatus=0, nextPayTime=self.clock.now())
        return self._callback(id, "SubscriptionApprove")

    def charge(self, id, tx_hash=None, amount=PRICE):
        row, tx_hash = self.rows[id], tx_hash or digest(f"charge {len(self.charges)}")
        next_pay_time = max(row["nextPayTime"] + 1, self.clock.now() + self.interval)
        row.update(nextPayTime=next_pay_time, transferHash=tx_hash)
        self.charges.append(id)
        return self._callback(id, "SubscriptionBilling", amount=str(amount))

    def decline(self, id, tx_hash, reason):
        return self._callback(
            id, "SubscriptionBilling", status=2, transferHash=tx_hash, failReason=reason
        )

    def revoke(self, id):
        self.rows[id].update(subscriptionStatus=3)
        return self._callback(id, "SubscriptionCancel")

    def _callback(self, id, kind, **fields):
        return {**self.rows[id], "subscriptionType": kind, "status": 0, **fields}

    def _flagged(self, row):
        waits = self.guarded and row["nextPayTime"] > self.clock.now()
        return {"isChargeableCurrentCycle": int(waits), **row}

    def _link(self, path):
        return {"paymentUrl": path, "expireTime": self.clock.now() + 1800}

    def _page(self, rows, values):
        page, size = int(values["page"]), min(int(values["size"]), self.page_size)
        return {"count": len(rows), "list": rows[(page - 1) * size : page * size]}


class Signer(Stub):
    """Speaks as our signer, or as the vendor's to a request with no `requestId`.

    `pending` holds the batches that it has sent and that `finish` has not yet ended.
    """

    def __init__(self):
        self.batches, self.pending, self.sent = {}, [], []
        self.skip, self.chains = {}, []
        self._lock = threading.Lock()
        super().__init__()

    def answer(self, request):
        with self._lock:
            if request.path.endswith("/signSubscription"):
                return self._sign(request)
            if request.path == "/PayTool/status":
                return self._reply(200, {"chains": self.chains})
            if not request.path.startswith("/PayTool/batches/"):
                return 200, b""
            id = request.path.rpartition("/")[2]
            if request.method == "GET":
                return self._reply(200 if id in self.batches else 404, self.batches.get(id))
            batch = self.batches.setdefault(id, {"state": "voided", "txHash": None})
            return self._reply(200 if batch["state"] == "voided" else 409, batch)

    def finish(self, batch, state="confirmed", failures=None, result="charged"):
        self.pending.remove(batch)
        batch["state"] = state
        for item in batch["items"]:
            reason = (failures or {}).get(item["subscriptionId"])
            item.update(result=result if reason is None else "failed", reason=reason)

    def _sign(self, request):
        values = request.values
        id = values.get("requestId")
        if id and not request.signed_with(SIGNER_SECRET):
            return self._reply(401, None)
        if id in self.batches:
            return self._reply(
                409 if self.batches[id]["state"] == "voided" else 200, self.batches[id]
            )
        ids = [each for each in values["subscriptionIds"] if each not in self.skip]
        tx_hash = digest(f"batch {len(self.batches)}") if ids else None
        batch = {
            "state": "pending" if ids else "skipped",
            "txHash": tx_hash,
            "hashes": [tx_hash] if ids else [],
            "items": [{"subscriptionId": each, "result": "pending"} for each in ids],
            "skipped": [
                {"subscriptionId": each, "reason": self.skip[each]}
                for each in values["subscriptionIds"]
                if each in self.skip
            ],
        }
        self.batches[id or tx_hash] = batch
        self.pending += [batch] if ids else []
        self.sent += ids
        return self._reply(200, batch if id else {"txHash": tx_hash})

    def _reply(self, status, data):
        return status, {"code": int(status == 200), "msg": f"status {status}", "data": data}
