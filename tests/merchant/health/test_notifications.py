"""Alerts reaching people through apprise, and the heartbeat."""

import email
import email.policy
import sys
import threading
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import pytest
from aiosmtpd.controller import Controller

from merchant.jobs.monitor import Monitor
from merchant.jobs.worker import Worker
from merchant.notifications import channels, messages
from merchant.notifications.ledger import MOST_OWED, Ledger
from merchant.notifications.notifier import LEASE_SECONDS, Notifier
from merchant.rules.alerts import REMEDIES, AlertKind
from merchant.settings import Settings
from merchant.storage import tables
from paycycle.config import ConfigError
from sandbox.processes import free_port
from tests.merchant import stubs
from tests.merchant.world import on_both_databases
from tests.peers import Peer, endless, hanging

KIND = AlertKind.LOW_GAS


def address(stub):
    return f"json://127.0.0.1:{stub.port}/secret-token?rto=30"


def received(stub):
    return [request.values for request in stub.requests]


def tell(world):
    Monitor(world.context, threading.Event()).run_once()


@pytest.fixture
def people(world, listener):
    stub = listener()
    world.run()
    world.restart(MERCHANT_ALERT_URLS=address(stub), MERCHANT_BILL_SECONDS="3600")
    world.run()
    return stub


@on_both_databases
def test_an_alert_is_sent_once_when_it_opens_and_once_when_it_clears(world, people):
    for problem in ("little is left", "less is left", None, None):
        world.context.report(KIND, "chain 139", problem)
        tell(world)  # each time as a new process would

    opened, cleared = received(people)
    assert (opened["type"], cleared["type"]) == ("failure", "success")
    for part in ("little is left", REMEDIES[KIND], "http://localhost/admin/attention#low_gas"):
        assert part in opened["message"]
    assert ("resolved" in cleared["title"], "little is left" in cleared["message"]) == (True, True)


def test_a_failed_send_is_retried_and_holds_up_no_other_channel(world, people, listener):
    down = listener(lambda request: (503, b""))
    world.restart(MERCHANT_ALERT_URLS=f"{address(down)}, {address(people)}")
    world.context.report(KIND, "chain 139", "little is left")
    for _ in range(3):
        tell(world)
    said = world.alerts()[AlertKind.NOTIFICATION_FAILING].message
    assert said == "alert URL 1 (JSON) is failing: the service answered 503"

    down.answer, down.requests = lambda request: (200, b""), []
    tell(world)
    assert "little is left" in received(down)[0]["message"]
    assert AlertKind.NOTIFICATION_FAILING not in world.alerts()
    assert sum("little is left" in each["message"] for each in received(people)) == 1


def test_a_message_being_sent_is_left_to_its_sender_though_the_clock_jumps(
    world, people, host_clock
):
    world.context.report(KIND, "chain 139", "little is left")
    first, second = (Notifier(world.context, threading.Event()) for _ in range(2))
    first.follow_alerts(last_look=False)
    (channel,) = first.channels
    with patch.object(channels.Channel, "send", side_effect=SystemExit), suppress(SystemExit):
        first.deliver(channel, database_works=True)

    host_clock.ahead = 3600
    second.deliver(channel, database_works=True)
    assert people.requests == []
    host_clock.everywhere += LEASE_SECONDS  # so the first has died
    second.deliver(channel, database_works=True)
    assert len(people.requests) == 1


def test_a_thousand_alerts_of_one_kind_are_one_message(world, people):
    with world.context.database.write() as tx:
        rows = [
            {"kind": KIND, "subject": str(number), "message": "a cause", "raised_at": 0}
            for number in range(1000)
        ]
        tx.execute(tables.alerts.insert(), rows)
    tell(world)
    (message,) = received(people)
    assert "1,000 alerts, such as: a cause" in message["message"]


@pytest.mark.parametrize("period", [4, 30, 120, 600])
def test_an_alert_that_flaps_all_day_sends_few_messages_and_its_end_is_told(period):
    ledger, told = Ledger(), []
    for now in range(0, 90_000, 2):
        is_open = now < 86_400 and now % period < period / 2
        opened, cleared = ledger.follow({(KIND, "a"): "cause"} if is_open else {}, now)
        told += ["opened"] * len(opened) + ["cleared"] * len(cleared)
    assert told == ["opened", "cleared"] * (len(told) // 2)
    assert 2 <= len(told) <= 10


def test_a_channel_that_stays_down_is_owed_only_the_newest(world):
    ledger = Ledger()
    news = [messages.trial(world.context.settings) for _ in range(MOST_OWED + 5)]
    ledger.owe(["channel"], news)
    assert ledger.outboxes["channel"].owed == news[5:]


def test_another_party_s_words_stay_text_and_no_secret_is_sent(world):
    cause = f"<!channel> @everyone [pay](https://x.example)\r\nBcc: a {stubs.API_SECRET}"
    body = messages.opened(world.context.settings, KIND, [("chain", cause + "x" * 9999)]).body
    for unwanted in ("<!", "@everyone", "](", "\nBcc", stubs.API_SECRET):
        assert unwanted not in body
    assert len(body) < 1000


@pytest.mark.parametrize("answer", [hanging, endless(b"HTTP/1.1 200 OK\r\n\r\n", b"x")])
def test_a_service_that_never_finishes_its_answer_is_given_up(world, monkeypatch, answer):
    monkeypatch.setattr(channels, "SEND_SECONDS", 2)
    with Peer(answer) as peer:
        channel = channels.Channel("name", f"json://127.0.0.1:{peer.port}", "127.0.0.1")
        outcome = channel.send([messages.trial(world.context.settings)], threading.Event())
    assert outcome == (0, "timed out")


def test_the_command_sends_a_test_to_each_url_and_shows_none(cli, listener, monkeypatch):
    class Mailbox(list):
        async def handle_DATA(self, server, session, envelope):  # noqa: N802
            self.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
            return "250 OK"

    mailbox, refusing, proxy = Mailbox(), listener(lambda request: (403, b"")), listener()
    monkeypatch.setenv("http_proxy", proxy.url)
    # smtplib looks up its host's name, and tests may look up none but localhost.
    Path("sender.py").write_text(
        "import runpy, socket; socket.gethostname = lambda: 'localhost';"
        f"runpy.run_path({str(channels._SENDER)!r}, run_name='__main__')"
    )
    monkeypatch.setattr(channels, "_SENDER", Path("sender.py"))
    smtp = Controller(mailbox, hostname="127.0.0.1", port=free_port(), ready_timeout=60)
    mail = (
        f"mailto://127.0.0.1:{smtp.port}?from=billing@shop.example&to=a@shop.example,b@shop.example"
    )
    smtp.start()
    try:
        result = cli(
            "alerts", "test", env={"MERCHANT_ALERT_URLS": f"{mail},{address(refusing)}"}, code=1
        )
    finally:
        smtp.stop()

    assert result.output.splitlines() == [
        "Sent to alert URL 1 (E-Mail).",
        "Could not send to alert URL 2 (JSON): the service answered 403.",
    ]
    assert [each["To"] for each in mailbox] == ["a@shop.example", "b@shop.example"]
    assert ("a test of alerts" in mailbox[0]["Subject"], proxy.requests) == (True, [])


def test_a_url_that_apprise_cannot_use_is_named_by_its_place(world, cli):
    env = {"MERCHANT_ALERT_URLS": "json://127.0.0.1:1 nonesuch://secret-token"}
    result = cli("alerts", "test", env=env, code=1)
    assert ("cannot use URL 2" in result.output, "secret-token" in result.output) == (True, False)
    assert "is not set" in cli("alerts", "test", code=1).output


def test_without_the_extra_only_alert_urls_are_refused(world, monkeypatch):
    monkeypatch.setitem(sys.modules, "apprise", None)
    assert world.run() == {}
    settings = Settings.model_validate(world.env | {"MERCHANT_ALERT_URLS": "json://127.0.0.1:1"})
    with pytest.raises(ConfigError, match=r"paycycle\[alerts\]"):
        channels.configured(settings)


def test_the_heartbeat_follows_each_healthy_billing_run_and_no_other(world, listener):
    monitor = listener()
    world.restart(MERCHANT_HEARTBEAT_URL=f"{monitor.url}/ping?key=1")
    world.run()
    world.run()
    assert [request.target for request in monitor.requests] == ["/ping?key=1"] * 2

    world.run("callbacks")
    world.signer.chains = [{"chainId": 139, "alerts": [{"kind": "no_funds", "message": "none"}]}]
    world.run()
    assert len(monitor.requests) == 2


def test_a_heartbeat_that_keeps_failing_is_an_alert_and_stops_no_billing(world, listener):
    monitor = listener(lambda request: (404, b""))
    world.restart(MERCHANT_HEARTBEAT_URL=f"{monitor.url}/secret-token")
    world.approved()
    worker = Worker(world.context)
    for _ in range(3):
        worker.run_once()
    said = world.alerts()[AlertKind.NOTIFICATION_FAILING].message
    assert (said, len(world.signer.sent)) == ("the heartbeat URL is failing: HTTP 404", 1)


def test_a_message_is_cut_to_the_service_s_limit_and_keeps_its_remedy_and_link(world, listener):
    chat = listener(lambda request: (400 if len(request.values["text"]) > 4000 else 200, b""))
    world.restart(MERCHANT_ALERT_URLS=f"mmost://127.0.0.1:{chat.port}/token?rto=30")
    (channel,) = channels.configured(world.context.settings)
    causes = [(f"chain {number}", "little is left " * 40) for number in range(10)]
    message = messages.opened(world.context.settings, KIND, causes)
    assert channel.send([message], threading.Event()) == (1, None)
    (sent,) = received(chat)
    for part in ("chain 0: little is left", REMEDIES[KIND], "/admin/attention#low_gas"):
        assert part in sent["text"]


def test_a_cause_that_the_service_refuses_holds_up_no_later_message(world, listener):
    chat = listener(lambda request: (400 if "odd" in request.values["message"] else 200, b""))
    channel = channels.Channel("name", address(chat), "127.0.0.1")
    news = [messages.opened(world.context.settings, KIND, [("a", it)]) for it in ("odd", "plain")]
    assert channel.send(news, threading.Event()) == (2, None)
    _, bare, later = (each["message"] for each in received(chat))
    assert (REMEDIES[KIND] in bare, "plain" in later) == (True, True)
