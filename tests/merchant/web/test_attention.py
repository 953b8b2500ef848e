"""Each trouble is made to happen, shown with its cause, and cured with its button."""

from merchant.jobs.deliveries import RETRY_SECONDS
from merchant.rules.alerts import REMEDIES, AlertKind
from merchant.storage import controls, tables
from merchant.web.admin import attention
from tests.merchant import stubs
from tests.merchant.web.visitor import Visitor
from tests.merchant.world import key_of, on_both_databases

PAGE = "/admin/attention"


def test_a_worker_that_never_ran_or_has_stopped_is_the_first_concern(world, operator):
    assert "Needs attention. The worker is not running" in operator.open("/admin").text
    world.run()
    assert "Nothing needs attention" in operator.open("/admin").text
    assert "All clear" in operator.open(PAGE).text
    with world.context.database.write() as tx:
        tx.execute(tables.jobs.update().values(next_run_at=tables.jobs.c.next_run_at - 3700))
    assert "Billing is 1 hour late" in operator.open(PAGE).section("worker")


def test_every_kind_of_alert_has_a_title_its_cause_and_its_remedy(world, operator):
    world.deliver(b"{}")
    for kind in AlertKind:
        world.context.report(kind, "subject", f"the cause of {kind}")
    page = operator.open(PAGE)
    for kind in AlertKind:
        shown = page.section(kind)
        assert shown.startswith(attention.TITLES[kind])
        assert f"cause of {kind}" in shown or kind is AlertKind.CALLBACK_SET_ASIDE
        assert REMEDIES[kind].replace("`", "").replace(" ", "") in shown.replace(" ", "")


@on_both_databases
def test_a_delayed_renewal_names_its_cause_until_it_is_paid(world, operator):
    world.gateway.guarded, world.gateway.interval = True, 34 * stubs.DAY
    subscription = world.active()
    world.go_to("2027-02-15T00:59Z")
    assert not operator.open(PAGE).section("delayed")
    world.go_to("2027-02-16")
    shown = operator.open(PAGE).section("delayed")
    assert "The gateway allows the next charge in 2 days" in shown
    assert subscription["id"] in shown
    world.go_to("2027-02-18")
    world.collect()
    assert not operator.open(PAGE).section("delayed")


def test_a_hold_stops_billing_until_it_is_released(world, operator):
    subscription = world.approved()
    assert operator.open(PAGE).press("Hold billing", reason=" ").status == 400
    page = operator.open(PAGE).press("Hold billing", reason="moving hosts")
    assert "moving hosts" in page.section("billing_held")
    world.collect()
    assert world.signer.sent == []
    assert not page.press("Release the hold").section("billing_held")
    world.collect()
    assert world.status(subscription) == "active"


def test_the_hold_after_a_restore_is_left_to_the_command(world, operator):
    with world.context.database.write() as tx:
        controls.hold_billing(tx, "restored", world.clock.now(), until_reconciled=True)
    world.run("reconcile")
    page = operator.open(PAGE)
    assert "Release the hold" not in page.labels
    assert "paycycle-merchant billing release" in page.section("billing_held")
    assert operator.post(f"{PAGE}/release-billing").status == 409
    assert AlertKind.BILLING_HELD in world.alerts()


def test_callbacks_set_aside_are_replayed_or_dismissed(world, operator, tmp_path):
    subscription = world.link()
    callback = world.gateway.approve(key_of(subscription))
    callback["payer"] = callback.pop("userId")
    world.deliver(callback, b"{}")
    assert "userId" in operator.open(PAGE).section("callback_set_aside")

    (tmp_path / "profile.toml").write_text('[row]\nuser_id = "payer"\n')
    world.restart(PAY_PROFILE=str(tmp_path / "profile.toml"))
    operator = Visitor(world.app)
    operator.sign_in()
    operator.open(PAGE).press("Replay all")
    world.run("callbacks")
    assert world.read(subscription)["authorization"]["status"] == "approved"
    assert not operator.open(PAGE).press("Dismiss all").section("callback_set_aside")
    assert world.alerts() == {}


def test_an_unknown_outcome_is_released_only_on_the_operators_word(world):
    world.restart(SIGNER_KIND="vendor")
    operator, subscription = Visitor(world.app), world.approved()
    assert "does not report balances" in operator.sign_in().section("signer")
    world.signer.intercept = lambda request, answer: stubs.DROP if request.body else None
    world.run("bill")
    world.signer.intercept = None
    page = operator.open(PAGE)
    assert page.press("Release").status == 400
    world.collect()
    assert world.signer.sent == []
    assert not page.press("Release", checked="yes").section("outcome_unknown")
    world.collect()
    assert world.status(subscription) == "active"


def test_a_batch_that_the_signer_still_holds_is_not_released(world, operator):
    world.approved()
    world.run("bill")
    world.wait(seconds=3601)
    world.run("tracking")
    assert world.signer.pending[0]["txHash"] in operator.open(PAGE).section("outcome_unknown")
    page = operator.open(PAGE).press("Release", checked="yes")
    assert (page.status, "may still send this batch" in page.text) == (409, True)


@on_both_databases
def test_webhooks_that_were_given_up_are_replayed_once(world, operator, request):
    backend = stubs.Stub(lambda request: (500, b""))
    request.addfinalizer(backend.stop)
    world.post("/webhook_endpoints", url=f"{backend.url}/secret-path", event_types=["customer.*"])
    world.post("/customers")
    for seconds in (0, *RETRY_SECONDS):
        world.wait(seconds=seconds)
        world.run("webhooks")
    page = operator.open(PAGE)
    assert "is failing" in page.section("webhook_failing")
    assert "secret-path" not in page.response.text
    backend.answer, backend.requests = lambda request: (200, b""), []
    for _ in range(2):
        page.press("Replay undelivered")
        world.run("webhooks")
    assert [each.values["type"] for each in backend.requests] == ["customer.created"]
    assert not operator.open(PAGE).section("webhook_failing")


def test_only_an_alert_that_guards_nothing_can_be_dismissed(world, operator):
    subscription = world.approved()
    world.collect(amount=1_000_000)
    assert "Received 1.00 USDT where the plan is 29.99" in operator.subscription(subscription).text
    world.context.report(AlertKind.ROW_MISMATCH, "auth_1", "another plan")
    page = operator.open(PAGE)
    assert page.press("Dismiss", kind="row_mismatch", subject="auth_1").status == 409
    page.press("Dismiss")
    assert set(world.alerts()) == {AlertKind.PRICE_MISMATCH, AlertKind.ROW_MISMATCH}
