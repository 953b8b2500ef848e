"""Five weeks of a small business, which end on 20 February with charges in flight."""

from tests.merchant import stubs
from tests.merchant.world import key_of
from tests.released.business import Business

PLANS = {
    "pro": {"quota": 100, "features": ["reports"], "metadata": {"tier": 1}},
    "top": {"amount": "99", "quota": 1000, "features": ["reports", "api"]},
    "trial": {"trial_days": 14, "quota": 50, "features": ["reports"]},
    "yearly": {"amount": "300", "interval_unit": "year", "quota": 1200},
    "once": {"amount": "49", "interval_unit": None, "features": ["book"]},
    "tron": {"amount": "5", "interval_unit": "week", "chain_id": 136, "chain_family": "tvm"},
    "underpaid": {"amount": "49.50"},
    "overpaid": {"amount": "20"},
    "metered": {"amount": "10", "quota": 10, "over_quota": "allow"},
    "eager": {"activate_on": "approval", "features": ["reports"]},
}


class Author(Business):
    def write(self):
        product = self.world.post("/products", name="Reports", description="Für Teams")
        for number, (id, terms) in enumerate(PLANS.items(), 1):
            self.world.plan(
                id=id, name=id.title(), gateway_plan_id=number, product_id=product["id"], **terms
            )
        self.january_15()
        self.pass_days(4)
        self.start("past due, then tops up")
        self.collect()
        self.pass_days(1)
        self.start("renewal in flight")
        self.collect()
        self.pass_days(11)
        self.start("anchored on the 31st", billing_cycle_anchor="2027-01-31T00:00:00Z")
        self.collect()
        self.pass_days(10)
        self.february_10()
        self.pass_days(8)
        self.decline("past due, then tops up")
        self.pass_days(1)
        self.february_19()
        self.february_20()

    def link(self, story, plan="pro", **fields):
        if "payer_info" not in fields:
            number = len(self.stories)
            details = {"external_id": f"user-{number}", "email": f"user{number}@example.com"}
            fields["customer_id"] = self.world.post("/customers", name=story, **details)["id"]
        self.stories[story] = self.world.link({"id": plan}, **fields)["id"]
        return key_of(self[story])

    def start(self, story, plan="pro", **fields):
        self.world.deliver(self.world.gateway.approve(self.link(story, plan, **fields)))

    def act(self, story, action, **body):
        return self.world.act(self[story], action, **body)

    def switch(self, story, action, **body):
        self.act(story, action, **body)
        self.world.deliver(self.world.gateway.approve(max(self.world.gateway.rows)))

    def decline(self, story, reason="insufficient balance"):
        self.failures[key_of(self[story])] = reason

    def january_15(self):
        for story in (
            *("renewed", "paused past its period", "paused with a date", "resumed"),
            *("cancelled and over", "wallet changed", "past due, grace over", "upgrade in flight"),
            *("failing through our fault", "upgraded at once", "upgraded with credit"),
        ):
            self.start(story)
        self.start("not renewed", auto_renew=False)
        self.start("cancel scheduled", cancel_at="2027-03-10T00:00:00Z")
        self.start("trial converted", "trial")
        self.start("trial declined and expired", "trial")
        self.decline("trial declined and expired")
        self.start("paid once", "once")
        self.start("weekly on TRON", "tron")
        self.start("yearly", "yearly", platform_fee_amount="1.50", metadata={"note": "年"})
        self.start("yearly to monthly with credit", "yearly")
        self.start("overpaid", "overpaid")
        self.start("an agent", payer_info={"agent_id": "agent-1", "human_id": "human-1"})
        self.link("link lapsed")
        self.collect()
        self.act("cancelled and over", "cancel")
        self.act("paused past its period", "pause")
        self.act("resumed", "pause")
        self.act("yearly", "usage", quantity=700)

    def february_10(self):
        for story in ("paused", "cancelled", "cancelled at once", "revoked", "reactivated"):
            self.start(story)
        for story in ("quota partly used", "quota used up", "change offered", "upgrade declined"):
            self.start(story)
        self.start("downgraded at renewal", "top")
        self.start("over its quota", "metered")
        self.start("trialing", "trial")
        self.start("trial cancelled", "trial")
        self.start("underpaid", "underpaid")
        self.start("above its limit", auto_pay_limit="10")
        self.start("anchored in the future", billing_cycle_anchor="2027-03-01T00:00:00Z")
        self.start("anchored in the past", billing_cycle_anchor="2027-02-01T00:00:00Z")
        self.collect()
        self.act("resumed", "resume")
        self.act("paused with a date", "pause", resume_at="2027-03-05T00:00:00Z")
        self.switch("wallet changed", "payment_link")
        self.decline("past due, grace over", "insufficient allowance")
        self.decline("failing through our fault", "the contract is paused")

    def february_19(self):
        for story, quantity in {
            "quota partly used": 40,
            "quota used up": 100,
            "over its quota": 14,
            "trialing": 5,
            "upgraded with credit": 30,
            "downgraded at renewal": 250,
        }.items():
            self.act(story, "usage", quantity=quantity)
        self.act("paused", "pause")
        for story in ("cancelled", "reactivated", "trial cancelled"):
            self.act(story, "cancel")
        self.act("reactivated", "reactivate")
        self.act("cancelled at once", "cancel", immediately=True)
        self.world.deliver(self.world.gateway.revoke(key_of(self["revoked"])))
        self.switch("upgraded at once", "items", plan_id="top")
        self.switch("upgraded with credit", "items", plan_id="top", pro_rata_credit=True)
        self.switch("yearly to monthly with credit", "items", plan_id="pro", pro_rata_credit=True)
        self.switch("downgraded at renewal", "items", plan_id="pro", retain_renewal_time=True)
        self.switch("upgrade declined", "items", plan_id="top")
        self.decline("upgrade declined")
        self.start("first payment declined")
        self.decline("first payment declined")
        self.collect()

    def february_20(self):
        world, gateway, signer = self.world, self.world.gateway, self.world.signer
        self.start("found by polling")
        world.run("bill")
        self.land()
        world.run("tracking", "reconcile")
        self.start("mined and not reported")
        world.run("bill")
        (mined,) = signer.pending
        signer.finish(mined)
        world.run("tracking")
        world.wait(days=1)
        self.start("first payment in flight")
        self.start("active on approval", "eager")
        self.start("cancelled in flight")
        self.switch("upgrade in flight", "items", plan_id="top")
        world.run("bill")
        self.act("cancelled in flight", "cancel")
        self.bill_unanswered("signed, with the answer lost", arrives=True)
        self.bill_unanswered("lost on the way to the signer", arrives=False)
        gateway.charge(key_of(self["mined and not reported"]), mined["txHash"])
        self.start("approved and not billed")
        self.link("link open")
        world.deliver(gateway.register(self.link("signed and not approved")))
        self.act("change offered", "items", plan_id="top")
        world.deliver({"subscriptionType": "SomethingNew"})
        world.run("timeline")

    def bill_unanswered(self, story, arrives):
        def intercept(request, answer):
            if request.method == "POST" and arrives:
                answer(request)
            return stubs.DROP if request.method in ("POST", "DELETE") else None

        self.start(story)
        self.world.signer.intercept = intercept
        self.world.run("bill")
        self.world.signer.intercept = None
