"""The stub gateway and signer, made to speak with quirks, and a merchant between them."""

import json
import re
from pathlib import Path

from merchant.ops.scaffold import TEMPLATES
from merchant.rules.alerts import Alert
from tests.merchant import stubs
from tests.merchant.dialects.quirks import QUIRKS

INIT = str(TEMPLATES / "profile.toml.in")
ROUTES = {
    "/api/mer/subscribe/payment/create": "subscribe",
    "/api/mer/subscribe/cancel/create": "unsubscribe",
    "/api/mer/subscribe/list": "subscriptions",
    "/api/mer/subscribe/chargeable/list": "chargeable",
}


def profile_for(quirks):
    keys = {key: value for quirk in quirks for key, value in quirk.profile.items()}
    Path("profile.toml").write_text("".join(f"{k} = {json.dumps(v)}\n" for k, v in keys.items()))
    return "profile.toml"


class Speaker:
    """It stands before the world's stubs, which keep the truth in the default format."""

    ids, plan_id, signed_path = None, 7, "/callbacks/payprotocol"
    filters = True
    reuses_ids = loses_payments = loses_cancels = lists_failures = names_paid_cycle = False

    def __init__(self, world, quirks, profile, signer_kind="vendor"):
        self.world, self.gateway = world, world.gateway
        self.quirks = sorted(quirks, key=QUIRKS.index)
        self.failed_hashes, self.is_funded = set(), True
        for quirk in quirks:
            vars(self).update(quirk.habits)
        world.gateway.intercept, world.signer.intercept = self._answer, self._sign
        world.restart(PAY_PROFILE=profile, SIGNER_KIND=signer_kind)

    def number(self, id):
        """The stub's own ID for one that is written in any of the forms."""
        return int(str(id).removeprefix("SUB-"), 0)

    def id_of(self, subscription):
        return self.number(subscription["authorization"]["gateway_subscription_id"])

    def tell(self, callback):
        kind = callback["subscriptionType"].removeprefix("Subscription").lower()
        self.world.callback(self._write(callback, kind), path=self.signed_path)

    def approve(self, id):
        self.tell(self.gateway.register(id))
        self.tell(self.gateway.approve(id))

    def revoke(self, id):
        callback = self.gateway.revoke(id)
        if not self.loses_cancels:
            self.tell(callback)

    def mine(self):
        """The contract takes every charge that it is sent, as long as the wallet is funded."""
        signer = self.world.signer
        for batch in list(signer.pending):
            ids = [item["subscriptionId"] for item in batch["items"]]
            failures = {} if self.is_funded else dict.fromkeys(ids, "insufficient balance")
            signer.finish(batch, failures=failures)
            for id in map(self.number, ids):
                (self._charge if self.is_funded else self._decline)(id, batch["txHash"])

    def alerts(self):
        with self.world.context.database.read() as tx:
            return [alert.message for alert in tx.find(Alert)]

    def _charge(self, id, tx_hash):
        cycle = {"nextPayTime": self.gateway.rows[id]["nextPayTime"]}
        callback = self.gateway.charge(id, tx_hash)
        if not self.loses_payments:
            self.tell(callback | (cycle if self.names_paid_cycle else {}))

    def _decline(self, id, tx_hash):
        self.failed_hashes.add(tx_hash)
        if self.lists_failures:
            self.gateway.rows[id]["transferHash"] = tx_hash
        callback = self.gateway.decline(id, tx_hash, "insufficient balance")
        self.tell(callback | {"amount": str(stubs.PRICE)})

    def _write(self, values, where):
        values = dict(values)
        if self.ids and "subscriptionId" in values:
            values["subscriptionId"] = self.ids.format(values["subscriptionId"])
        for quirk in self.quirks:
            quirk.write(values, where)
        return values

    def _objection(self, request, values):
        for quirk in self.quirks:
            for name, wanted in quirk.needs.get(request, {}).items():
                if wanted is None and name in values:
                    return f"{name} is not allowed"
                if wanted is not None and not _matches(values.get(name), wanted):
                    return f"{name} is required"
        return None

    def _answer(self, request, answer):
        route, values = ROUTES.get(request.path), request.values
        if route is None:
            return None
        objection = self._objection(route, values)
        if route == "subscribe" and not objection:
            is_uuid = any("uuid" in quirk.needs.get(route, ()) for quirk in self.quirks)
            user = values.get("uuid" if is_uuid else "userId")
            objection = None if user else "userId is required"
        if objection:
            return 200, {"code": 400, "msg": objection}
        if route == "subscribe":
            return self._reply(self._write(self._subscribe(values["planId"], user), "link"))
        if route == "unsubscribe":
            assert self.number(values["subscriptionId"]) in self.gateway.rows
            return self._reply(self._write(answer(request)[1]["data"], "link"))
        rows = list(self.gateway.rows.values())
        if route == "chargeable":
            rows = [self.gateway._flagged(row) for row in rows if row["subscriptionStatus"] == 0]
        elif self.filters and "subscriptionId" in values:
            rows = [r for r in rows if r["subscriptionId"] == self.number(values["subscriptionId"])]
        return self._reply(self.gateway._page([self._write(row, route) for row in rows], values))

    def _subscribe(self, plan_id, user):
        same = (id for id, row in self.gateway.rows.items() if row["userId"] == user)
        id = (self.reuses_ids and next(same, None)) or self.gateway.add_row(plan_id, 139, user)
        return {"subscriptionId": id, **self.gateway._link(f"/subscribe?id={id}")}

    def _sign(self, request, answer):
        if request.path.endswith("/signSubscription") and "requestId" not in request.values:
            objection = self._objection("signer", request.values)
            return objection and (200, {"code": 0, "msg": objection})
        return None

    def _reply(self, data):
        return 200, {"code": 200, "msg": "ok", "data": data}


def _matches(value, wanted):
    if isinstance(wanted, re.Pattern):
        return value is not None and wanted.fullmatch(str(value))
    return type(value) is wanted and value < 2**31 if wanted is int else value == wanted
