"""The way to the mail server: encryption, refusals, outages, and what the operator sees of them."""

import asyncio
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from aiosmtpd.smtp import AuthResult

from merchant import mail_settings
from merchant.jobs import mailing
from merchant.jobs.worker import Worker
from merchant.mail import smtp
from merchant.rules.alerts import AlertKind
from merchant.settings import Settings
from merchant.storage import tables
from paycycle.config import ConfigError, validate
from tests import peers
from tests.merchant.mail.post import PAYER, deliver, outbox, payer, statuses, turn_on
from tests.merchant.mail.server import MailServer
from tests.merchant.web.visitor import Visitor
from tests.merchant.world import on_both_databases
from tests.tools import wait_until

# aiosmtpd uses a name of its own that it has deprecated, at every sign-in.
pytestmark = pytest.mark.filterwarnings("ignore:Session.login_data:DeprecationWarning")
NO_USER = "550 5.1.1 No such user"


def start_trial(world, email=PAYER):
    """Queues one message."""
    return world.approved(world.plan(trial_days=14), **payer(world, email))


def trouble(world):
    return world.alerts()[AlertKind.MAIL_FAILING].message


def checks(cli, name="mail"):
    report = json.loads(cli("doctor", "--json", code=None).stdout)["checks"]
    return [(each["status"], each["detail"]) for each in report if each["check"] == name]


def signed_in(world):
    visitor = Visitor(world.app)
    visitor.sign_in(follow=False)
    return visitor


@pytest.fixture
def certificate(tmp_path):
    return peers.self_signed(tmp_path)


@pytest.mark.parametrize(
    ("password", "lacking"), [("p/w#?:@rd", []), ("pässwörd", []), ("pässwörd", ["PLAIN"])]
)
def test_starttls_with_a_password(world, certificate, password, lacking):
    def check(_server, _session, _envelope, _mechanism, given):
        return AuthResult(success=given == (b"shop", password.encode()), handled=False)

    tls, authority = certificate
    options = {"require_starttls": True, "auth_required": True, "authenticator": check}
    with MailServer(tls_context=tls, auth_exclude_mechanism=lacking, **options) as server:
        trust = {"MERCHANT_SMTP_CA_FILE": str(authority)}
        turn_on(world, server, "smtp+starttls", "shop:mistyped@localhost", **trust)
        start_trial(world)
        assert deliver(world, server) == []
        assert "it refused the user and password: 535" in trouble(world)
        assert "mistyped" not in trouble(world)
        turn_on(world, server, "smtp+starttls", f"shop:{password}@localhost")
    (sent,) = server.received
    assert (sent.is_encrypted, sent.signed_in, world.alerts()) == (True, True, {})
    assert password in world.context.settings.secrets


@pytest.mark.parametrize("scheme", ["smtp+starttls", "smtps"])
def test_nothing_is_sent_past_a_bad_certificate(world, certificate, scheme):
    tls, authority = certificate
    with MailServer(**{"ssl_context" if scheme == "smtps" else "tls_context": tls}) as server:
        turn_on(world, server, scheme, "localhost")
        start_trial(world)
        assert deliver(world, server) == []
        assert "its certificate is not trusted: self-signed" in trouble(world)
        turn_on(world, server, scheme, "127.0.0.1", MERCHANT_SMTP_CA_FILE=str(authority))
        assert (server.received, "mismatch" in trouble(world)) == ([], True)
        turn_on(world, server, scheme, "localhost")
    assert (len(server.received), world.alerts()) == (1, {})


def test_server_without_starttls_gets_nothing_in_the_clear(world, server):
    turn_on(world, server, "smtp+starttls")
    start_trial(world)
    assert (deliver(world, server), "does not offer STARTTLS" in trouble(world)) == ([], True)


@pytest.mark.parametrize("command", ["RCPT", "DATA"])
def test_451_is_retried_within_seconds_and_holds_up_no_other(world, server, command):
    server.replies[command].append("451 4.7.1 Try again later")
    start_trial(world)
    start_trial(world, "second@example.com")
    assert [each.recipients for each in deliver(world, server)] == [["second@example.com"]]
    world.wait(seconds=3)
    assert [each.recipients for each in deliver(world, server)] == [[PAYER]]
    assert world.alerts() == {}


def test_message_that_is_always_put_off_is_alerted_and_at_last_given_up(world, server, monkeypatch):
    monkeypatch.setattr(mailing, "MOST_TRIES", 6)
    server.replies["RCPT"] += ["452 Mailbox full"] * 6
    start_trial(world)
    for _ in range(5):
        assert world.alerts() == {}
        deliver(world, server)
        world.wait(seconds=3600)
    assert "put a message off 5 times" in trouble(world)
    deliver(world, server)
    assert statuses(world) == [("welcome", "refused")]
    assert set(world.alerts()) == {AlertKind.MAIL_REFUSED}


@on_both_databases
def test_550_shows_on_the_dashboard_and_is_sent_again_only_when_asked(world, server):
    server.replies["RCPT"].append(NO_USER)
    subscription = start_trial(world)
    deliver(world, server)
    world.wait(days=1)
    assert deliver(world, server) == []
    operator = signed_in(world)
    attention = operator.open("/admin/attention")
    assert "was refused with 550" in attention.section("mail_refused")
    page = attention.follow("See the mail")
    assert f"Welcome to {PAYER} Refused" in page.section("refused")
    assert NO_USER in page.section("refused")
    assert PAYER not in json.dumps(world.history("events", type="operator.alert"))

    world.call("PATCH", f"/customers/{subscription['customer_id']}", {"email": "new@example.com"})
    assert page.press("Send again").section("refused") == ""
    assert [each.recipients for each in deliver(world, server)] == [["new@example.com"]]
    assert world.alerts() == {}


def test_all_that_was_refused_can_be_sent_again_at_once(world, server):
    server.replies["RCPT"] += ["554 Relay access denied"] * 2
    start_trial(world)
    start_trial(world)
    deliver(world, server)
    signed_in(world).open("/admin/mail").press("Send all again")
    assert (len(deliver(world, server)), world.alerts()) == (2, {})


def test_reply_that_quotes_the_payer_s_link_is_stored_without_it(world, server):
    subscription = start_trial(world)
    link = world.post(f"/customers/{subscription['customer_id']}/portal_link")["url"]
    server.replies["DATA"].append(f"554 Blocked URL {link} found")
    deliver(world, server)
    assert outbox(world)[0].detail == "554 Blocked URL … found"


def test_refused_sender_is_our_fault_and_loses_nothing(world, server):
    server.replies["MAIL"].append("550 Sender not verified")
    start_trial(world)
    assert deliver(world, server) == []
    assert "it refused MERCHANT_MAIL_FROM: 550 Sender not verified" in trouble(world)
    world.wait(seconds=1)
    assert (len(deliver(world, server)), world.alerts()) == (1, {})


def test_sender_that_is_refused_only_at_the_recipient_loses_nothing_either(world, server, cli):
    refusal = "553 5.7.1 <billing@shop.example>: Sender address rejected: not owned by user"
    server.replies["RCPT"] += [NO_USER, refusal, refusal]
    assert [checks(cli)[0][0] for _ in range(2)] == ["ok", "failed"]
    start_trial(world)
    assert deliver(world, server) == []
    assert f"it refused MERCHANT_MAIL_FROM: {refusal}" in trouble(world)
    world.wait(seconds=3)
    assert (len(deliver(world, server)), world.alerts()) == (1, {})


def test_server_that_hangs_up_after_each_message_does_not_flood_the_payer(world, server):
    async def hang_up(connection):
        connection.abort()

    server.afterwards += [hang_up] * 9
    start_trial(world)
    for _ in range(6):
        deliver(world, server)
        world.wait(seconds=3600)
    assert (len(server.received), len({m.message["Message-ID"] for m in server.received})) == (4, 1)
    assert "the server confirmed none" in world.alerts()[AlertKind.MAIL_REFUSED].message
    assert "may have arrived" in signed_in(world).open("/admin/mail").section("refused")


def test_slow_answer_to_a_message_is_waited_for_under_a_renewed_lease(world, server, monkeypatch):
    async def outlast_the_lease(_connection):
        first = outbox(world)[0].busy_until
        await asyncio.to_thread(wait_until, lambda: outbox(world)[0].busy_until > first)

    monkeypatch.setattr(mailing, "RENEW_SECONDS", 0.02)
    server.afterwards.append(outlast_the_lease)
    start_trial(world)
    assert (len(deliver(world, server)), statuses(world)) == (1, [("welcome", "sent")])


def test_server_that_closes_over_one_message_still_gets_the_others(world, server):
    server.replies["RCPT"] += ["421 Not that one", None]
    server.replies["MAIL"] += [None, None, "421 Too many messages on one connection"]
    for number in range(4):
        start_trial(world, f"payer{number}@example.com")
    reached = [each.recipients[0][:6] for each in deliver(world, server)]
    assert (reached, world.alerts()) == (["payer1", "payer3"], {})
    world.wait(seconds=3)
    assert len(deliver(world, server)) == 2


def test_dead_server_fails_no_health_check_and_loses_nothing(world):
    with peers.refusing() as url:
        port = int(url.rpartition(":")[2])
        turn_on(world, SimpleNamespace(port=port))
        subscription = world.active(**payer(world))
        assert (world.run(), world.status(subscription)) == ({}, "active")
    assert "Connection refused" in trouble(world)
    assert world.app.test_client().get("/healthz/billing").status_code == 200
    with MailServer(port) as server:
        assert (len(deliver(world, server)), world.alerts()) == (2, {})


@pytest.mark.parametrize("answer", [peers.hanging, peers.endless(b"220-", b"more\r\n220-")])
def test_server_that_never_finishes_a_reply_is_given_up_on(world, monkeypatch, answer):
    monkeypatch.setattr(smtp, "TIMEOUT_SECONDS", 0.2)
    with peers.Peer(answer) as peer:
        turn_on(world, peer)
        start_trial(world)
        world.run("mail")
    assert "it did not answer in time" in trouble(world)
    assert statuses(world) == [("welcome", "waiting")]


def test_hanging_server_holds_up_neither_billing_nor_stopping(world, monkeypatch):
    monkeypatch.setattr(smtp, "TIMEOUT_SECONDS", 3600)
    with peers.Peer(peers.hanging) as peer:
        turn_on(world, peer, MERCHANT_BILL_SECONDS="0.1")
        start_trial(world)
        with Worker(world.context):
            wait_until(lambda: peer.connections)
            world.approved(**payer(world))
            wait_until(lambda: world.signer.sent)
    assert statuses(world) == [("welcome", "waiting")]


def test_mail_job_that_stops_running_fails_the_health_check(world, server):
    world.run()
    jobs = tables.jobs
    late = {"next_run_at": jobs.c.next_run_at - 3600, "finished_at": jobs.c.finished_at - 3600}
    with world.context.database.write() as tx:
        tx.execute(jobs.update().where(jobs.c.id == "mail").values(late))
    assert world.app.test_client().get("/healthz/billing").json["problems"] == ["job_mail"]


@on_both_databases
def test_workers_side_by_side_send_each_message_once(world, server):
    addresses = [f"payer{n}@example.com" for n in range(8)]
    for address in addresses:
        start_trial(world, address)
    together = threading.Barrier(3)

    def work(_):
        together.wait()
        world.run("mail")

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, range(3)))
    assert sorted(each.recipients[0] for each in server.received) == addresses


def test_message_that_a_dead_worker_held_is_sent_once_its_lease_ends(world, server):
    start_trial(world)
    assert mailing._claim(world.context, outbox(world)[0].id)
    assert deliver(world, server) == []
    with world.context.database.write() as tx:
        earlier = tables.messages.c.busy_until - mailing.LEASE_SECONDS
        tx.execute(tables.messages.update().values(busy_until=earlier))
    assert len(deliver(world, server)) == 1


def test_doctor_tries_the_server_and_sends_nothing(world, server, cli):
    url = world.env["MERCHANT_SMTP_URL"]
    assert checks(cli) == [("ok", f"{url} takes mail from billing@shop.example")]
    server.replies["MAIL"].append("553 Not yours")
    assert checks(cli) == [("failed", f"{url}: it refused MERCHANT_MAIL_FROM: 553 Not yours")]
    del world.env["MERCHANT_NAME"]
    assert checks(cli)[1] == ("warning", "messages call the seller 127.0.0.1")
    assert server.received == []


@pytest.mark.parametrize(
    ("name", "value", "complaint"),
    [
        ("MERCHANT_SMTP_URL", "mail.example.com:587", "must be smtp://"),
        ("MERCHANT_SMTP_URL", "smtps://shop:secret@a.example?from=x@b.example", "and no more"),
        ("MERCHANT_SMTP_URL", "smtps://a.example:465?from=x@b.example", "and no more"),
        ("MERCHANT_SMTP_URL", "smtp://shop:secret@mail.example.com", "unencrypted"),
        ("MERCHANT_SMTP_URL", "smtps://shop@mail.example.com", "both a user and a password"),
        ("MERCHANT_SMTP_URL", "smtps://mail.example.com", "needs MERCHANT_MAIL_FROM"),
        ("MERCHANT_MAIL_FROM", "a@example.com, b@example.com", "must be billing@example.com"),
        ("MERCHANT_MAIL_OFF", "welcome,reciept", "'reciept' is not one of welcome, receipt"),
        ("MERCHANT_RECEIPT_DETAILS", "x" * 1001, "at most 1000"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_setting_is_refused_by_name(world, name, value, complaint):
    with pytest.raises(ConfigError, match=name) as refusal:
        validate(Settings, world.env | {name: value})
    assert complaint in str(refusal.value)
    assert "cret" not in str(refusal.value)


@pytest.mark.parametrize(
    ("written", "password"),
    [
        *((same, same) for same in ("Aq+Am/U8=", "123/x", "a#b?c", "[a]:b@c", "100%", "a%e9 b")),
        ("a%40b%2Fc%25", "a@b/c%"),
    ],
)
def test_password_may_be_pasted_or_encoded(written, password):
    server = mail_settings.server(f"SMTPS://me@shop.example:{written}@Mail.example.com/")
    assert (str(server), server.user) == ("smtps://mail.example.com:465", "me@shop.example")
    assert server.password == password
