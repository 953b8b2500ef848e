"""Which messages a payer gets, what they say, and which are never sent."""

from html import unescape

import pytest

from merchant.rules.records import Customer
from merchant.storage import mail
from tests.merchant.mail.post import PAYER, deliver, outbox, payer, statuses, subjects, turn_on
from tests.merchant.mail.server import MailServer
from tests.merchant.ops.test_import import existing, imported
from tests.merchant.stories import DRY
from tests.merchant.stubs import PRICE
from tests.merchant.web.visitor import Visitor
from tests.merchant.world import key_of, on_both_databases

WELCOME, FAILED = "Welcome to Example Shop", "Your payment to Example Shop failed"
ENDED = "Your access to Example Shop has ended"
CANCELLED = "Your Example Shop subscription is cancelled"


def receipt(number):
    return f"Your receipt from Example Shop, number {number}"


def fail(world, subscription, day):
    world.go_to(day)
    world.collect({key_of(subscription): DRY})


def opens(world, url):
    return Visitor(world.app).open(url).status == 200


def ask_for_link(world, subscription):
    with world.context.database.write() as tx:
        customer = tx.require(Customer, subscription["customer_id"])
        return mail.queue_portal_link(tx, customer, world.clock.now())


@on_both_databases
def test_subscribing_brings_a_welcome_and_a_receipt_once(world, server):
    subscription = world.active(**payer(world))
    welcome, paid = sorted(deliver(world, server), key=lambda each: each.subject)
    assert (welcome.subject, paid.subject) == (WELCOME, receipt(1))
    assert "The next payment, of 29.99 USDT, is due on 15 Feb 2027." in welcome.text
    (payment,) = world.history("payments", subscription)
    for each in (welcome, paid):
        assert each.recipients == [PAYER]
        assert each.message["From"] == "Example Shop <billing@shop.example>"
        assert f'href="{each.link}"' in unescape(each.html)
    assert payment["tx_hash"] in paid.text
    assert payment["tx_hash"] in paid.html
    assert b"/portal" not in paid.raw.replace(b"=\r\n", b"")
    world.run()
    assert len(server.received) == 2


def test_link_works_for_days_and_ends_with_the_address_while_a_receipt_s_lasts(
    world, server, subscription
):
    welcome, paid = sorted(server.received, key=lambda each: each.subject)
    world.wait(days=13)
    assert "Pro" in Visitor(world.app).open(welcome.link).text
    world.call("PATCH", f"/customers/{subscription['customer_id']}", {"email": "new@example.com"})
    assert (opens(world, welcome.link), opens(world, paid.link)) == (False, True)


@pytest.mark.parametrize("erase_receipts", [False, True])
def test_erasure_ends_the_link_and_all_mail_and_blanks_a_receipt_only_if_asked(
    world, server, subscription, erase_receipts
):
    paid = next(each for each in server.received if each.subject == receipt(1))
    fail(world, subscription, "2027-02-15")
    assert ask_for_link(world, subscription)
    link = deliver(world, server)[0].link
    assert (opens(world, link), ask_for_link(world, subscription)) == (True, True)
    world.post(f"/customers/{subscription['customer_id']}/erase", erase_receipts=erase_receipts)
    world.wait(days=5)
    assert (deliver(world, server), outbox(world), opens(world, link)) == ([], [], False)
    page = Visitor(world.app).open(paid.link)
    assert (page.section("receipt")[:9], PAYER in page.text) == ("Receipt 1", not erase_receipts)


def test_trial_is_welcomed_and_its_end_is_announced(world, server):
    subscription = world.approved(world.plan(trial_days=14), **payer(world))
    (welcome,) = deliver(world, server)
    assert "Your trial runs until 29 Jan 2027" in welcome.text
    world.go_to("2027-01-26")
    (ending,) = deliver(world, server)
    assert ending.subject == "Your Example Shop trial ends on 29 Jan 2027"
    world.go_to("2027-01-29")
    world.collect()
    assert (subjects(world, server), world.status(subscription)) == ([receipt(1)], "active")


def test_run_of_failures_brings_one_notice_and_then_the_end_of_access(world, server, subscription):
    fail(world, subscription, "2027-02-15")
    (failed,) = deliver(world, server)
    assert failed.subject == FAILED
    assert "so that your wallet holds at least 29.99 USDT" in failed.text
    assert "We try again on 16 Feb 2027" in failed.text
    told = []
    for day in ("2027-02-16", "2027-02-18", "2027-02-22", "2027-02-23"):
        fail(world, subscription, day)
        told += subjects(world, server)
    assert (told, world.status(subscription)) == ([ENDED], "expired")


def test_next_run_of_failures_has_its_own_notice(world, server, subscription):
    fail(world, subscription, "2027-02-15")
    assert subjects(world, server) == [FAILED]
    world.go_to("2027-02-16")
    world.collect()
    fail(world, subscription, "2027-03-15")
    assert subjects(world, server) == [receipt(2), FAILED]


def test_failure_that_may_be_ours_is_not_put_to_the_payer(world, server, subscription):
    for day in ("2027-02-15", "2027-02-16", "2027-02-17", "2027-02-18"):
        world.go_to(day)
        world.collect({key_of(subscription): "execution reverted"})
    assert subjects(world, server) == []


def test_short_wallet_is_told_what_is_missing_unless_it_is_topped_up_first(world, server, chain):
    subscription = world.approved(**payer(world))
    chain.collect()
    deliver(world, server)
    chain.hold(subscription, balance=10_000_000)
    world.go_to("2027-02-12")
    world.run("funds")
    (warning,) = deliver(world, server)
    assert warning.subject == "Add 19.99 USDT to keep your Example Shop subscription"
    assert "Add 19.99 USDT on Sepolia" in warning.text
    world.go_to("2027-02-14")
    world.run("funds")
    chain.hold(subscription, balance=PRICE)
    world.wait(seconds=6 * 3600)
    world.run("funds")
    assert (subjects(world, server), statuses(world)[-1]) == ([], ("funds_low", "dropped"))


def test_cancel_says_how_long_access_lasts(world, server, subscription):
    world.act(subscription, "cancel")
    (cancelled,) = deliver(world, server)
    assert cancelled.subject == CANCELLED
    assert "You keep access until 15 Feb 2027." in cancelled.text
    world.go_to("2027-02-16")
    assert subjects(world, server) == [ENDED]


@pytest.mark.parametrize(("off", "subject"), [("welcome", CANCELLED), ("cancelled", ENDED)])
def test_cancel_that_ends_access_is_one_message(world, server, subscription, off, subject):
    world.restart(MERCHANT_MAIL_OFF=off)
    world.act(subscription, "cancel", immediately=True)
    (sent,) = deliver(world, server)
    assert (sent.subject, "Your access has ended" in sent.text) == (subject, True)


def test_failure_that_was_mended_before_its_turn_is_not_told(world, server, subscription):
    fail(world, subscription, "2027-02-15")
    world.go_to("2027-02-16")
    world.run("bill")
    assert (subjects(world, server), statuses(world)[-1]) == ([], ("payment_failed", "waiting"))
    world.deliver(*world.land())
    world.wait(seconds=30)
    assert subjects(world, server) == [receipt(2)]
    assert ("payment_failed", "dropped") in statuses(world)


def test_cancel_that_was_undone_before_its_turn_is_not_told(world, server, subscription):
    world.act(subscription, "cancel")
    world.act(subscription, "reactivate")
    assert (subjects(world, server), outbox(world)[-1].detail) == ([], "it was no longer true")


def test_cancelling_over_and_over_cannot_flood_a_mailbox(world, server, subscription):
    for _ in range(7):
        world.act(subscription, "cancel")
        deliver(world, server)
        world.act(subscription, "reactivate")
    assert [each.subject for each in server.received[2:]] == [CANCELLED] * 5


def test_address_for_which_no_wallet_approved_anything_gets_nothing(world, server):
    world.act(world.link(**payer(world)), "cancel")
    world.active()  # a customer with no address
    assert (subjects(world, server), outbox(world)) == ([], [])


def test_complimentary_subscription_is_told_only_that_access_has_ended(world, server):
    gift = world.post(
        "/subscriptions", plan_id=world.plan()["id"], complimentary=True, **payer(world)
    )
    world.act(gift, "cancel")
    world.wait(seconds=1)
    (ended,) = deliver(world, server)
    assert (ended.subject, "charge" in ended.text) == (ENDED, False)


def test_portal_link_goes_only_to_the_address_that_asked(world, server, subscription):
    assert (ask_for_link(world, subscription), ask_for_link(world, subscription)) == (True, False)
    (sent,) = deliver(world, server)
    assert opens(world, sent.link)
    assert ask_for_link(world, subscription)
    world.call("PATCH", f"/customers/{subscription['customer_id']}", {"email": "new@example.com"})
    assert deliver(world, server) == []


def test_portal_links_are_limited_to_five_an_hour(world, server, subscription):
    for _ in range(6):
        ask_for_link(world, subscription)
        deliver(world, server)
    assert len(server.received[2:]) == 5
    world.wait(seconds=3600)
    assert ask_for_link(world, subscription)


def test_message_can_be_switched_off_even_while_it_waits(world, server):
    world.active(**payer(world))
    world.restart(MERCHANT_MAIL_OFF="Welcome, trial-ending")
    world.active(**payer(world))
    assert subjects(world, server) == [receipt(1), receipt(2)]
    assert [each for each in statuses(world) if "welcome" in each] == [("welcome", "dropped")]


def test_change_and_its_message_are_stored_together_or_not_at_all(world, server, subscription):
    with world.without_table("messages"):
        assert world.refusal(subscription, "cancel")[0] >= 500
    assert world.status(subscription) == "active"


def test_turning_mail_on_tells_nothing_of_the_past(world):
    world.active(**payer(world))
    world.act(world.active(**payer(world)), "cancel")
    world.clock.time += 40 * 86400  # with the worker stopped, while that one's access ends
    with MailServer() as server:
        url = f"smtp://127.0.0.1:{server.port}"
        world.restart(MERCHANT_SMTP_URL=url, MERCHANT_MAIL_FROM="billing@shop.example")
        world.run()
        assert (server.received, statuses(world)) == ([], [("access_ended", "dropped")])
        world.deliver(*world.land())
        assert subjects(world, server) == ["Your receipt from localhost, number 3"]


@pytest.mark.parametrize(("days", "sent"), [(1, [WELCOME, receipt(1)]), (8, [])])
def test_what_waited_when_mail_was_turned_off_is_kept_for_a_week(world, server, days, sent):
    world.active(**payer(world))
    del world.env["MERCHANT_SMTP_URL"]
    world.restart()
    world.run("receipts", "mail")
    world.active(**payer(world))
    world.wait(days=days)
    turn_on(world, server)
    assert sorted(each.subject for each in server.received) == sent
    assert {each.status for each in outbox(world)} == {"sent" if sent else "dropped"}


def test_import_tells_nothing_of_the_past(world, server, cli):
    world.plan()
    payer(world, external_id="known")
    id = existing(world, user="known")
    world.wait(days=10)
    cli("import")
    world.run()
    assert (imported(world)[id]["status"], outbox(world)) == ("active", [])
    world.wait(days=21)
    world.collect()
    assert subjects(world, server) == [receipt(2)]


@pytest.mark.parametrize(("options", "number"), [([], 3), (["--last-receipt", "2"], 5)])
def test_restore_repeats_nothing(world, server, cli, options, number):
    world.active(**payer(world))
    cli("backup", "backup.db")  # with two messages waiting
    world.go_to("2027-02-15")
    world.collect()
    assert len(deliver(world, server)) == 3
    world.context.database.close()
    cli("restore", "backup.db", *options)
    world.restart()
    world.run()
    cli("billing", "release", "--yes")
    world.run()
    assert (len(server.received), len(world.history("payments"))) == (3, 2)
    world.go_to("2027-03-15")
    world.collect()
    assert subjects(world, server) == [receipt(number)]


@pytest.mark.parametrize(
    "name",
    [
        "株式会社サンプル ☕ " * 6 + "終",
        "شركة المثال",
        'O\'Example, "Ltd" \\ (UK)',
        "x <other@example.com>, y",
        "=?utf-8?q?x=0D=0ABcc=3A_other=40example=2Ecom?=",
        "<b>{{ 7 * 7 }}</b> &amp;",
    ],
)
def test_names_stay_text_in_headers_and_bodies(world, server, name):
    world.restart(MERCHANT_NAME=name)
    world.approved(world.plan(name=name, trial_days=7), **payer(world, name=name))
    (sent,) = deliver(world, server)
    (to,), (sender,) = sent.message["To"].addresses, sent.message["From"].addresses
    assert (to.display_name, to.addr_spec, sent.recipients) == (name, PAYER, [PAYER])
    assert (sender.display_name, sent.subject) == (name, f"Welcome to {name}")
    assert f"Hello {name},\n\nThank you for subscribing to {name}." in sent.text
    assert (f"subscribing to {name}." in unescape(sent.html), "<b>" in sent.html) == (True, False)
    assert sent.raw.isascii()
    assert max(map(len, sent.raw.splitlines())) <= 998


def test_line_break_in_a_name_starts_no_header(world, server):
    name = "A\r\nBcc: other@example.com\u2028\u202eB"
    world.approved(world.plan(trial_days=7), **payer(world, name=name))
    (sent,) = deliver(world, server)
    assert (sent.message["Bcc"], sent.recipients) == (None, [PAYER])
    assert sent.message["To"].addresses[0].display_name == "A Bcc: other@example.com B"


def test_address_in_another_script_is_reached(world, server):
    for email in ("payer@例え.example", "用户@example.com"):
        world.approved(world.plan(trial_days=7), **payer(world, email))
    reached = [each.recipients for each in deliver(world, server)]
    assert reached == [["payer@xn--r8jz45g.example"], ["用户@example.com"]]


def test_mail_that_has_ended_is_pruned_after_90_days(world, server, subscription):
    world.act(subscription, "cancel", immediately=True)
    world.wait(days=91)
    world.run("prune")
    assert statuses(world) == [("cancelled", "waiting")]
