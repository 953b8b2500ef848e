"""Sending the outbox of mail. It has a thread of its own, and nothing else waits for it."""

import logging
import math
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

import sqlalchemy as sa

from merchant.context import Context
from merchant.jobs.turn import Interrupted, Turn, log_failure
from merchant.mail import composing, smtp
from merchant.mail.rendering import Renderer
from merchant.rules.alerts import Alert, AlertKind
from merchant.rules.calendar import DAY, HOUR
from merchant.storage import alerts, mail, timers
from merchant.storage.outages import is_outage
from merchant.storage.records import Message
from merchant.storage.tables import messages
from merchant.storage.transaction import Condition, Transaction

log = logging.getLogger(__name__)

# The waits before connecting again to a server that is failing. The last repeats for ever.
RECONNECT_SECONDS = (2, 4, 8, 15, 30)
ALERT_AFTER_FAILURES = 3
# The waits between tries of a message that the server puts off. The last repeats.
RETRY_SECONDS = (3, 10, 30, 60, 300, 900, HOUR)
ALERT_AFTER_TRIES = 5
MOST_TRIES = 125  # about five days
# The waits before each repeat of a message that may have arrived. After them the operator decides.
REPEAT_SECONDS = (3, 60, HOUR)
# After this many messages in a row were cut off, the server is at fault and not their recipients.
MOST_CUT_OFF = 3
NOT_YET_SECONDS = 1
LEASE_SECONDS = 30
RENEW_SECONDS = 5
# What was waiting when mail was turned off is still sent if it is no older than this.
KEPT_WHILE_OFF = 7 * DAY
# A connection is not kept longer than this, and `run-once` leaves the rest for its next run.
RUN_SECONDS = 30
MESSAGES_PER_CONNECTION = 50
REVIEW_SECONDS = 60
# On SIGTERM. A message that is cut off just as the server takes it is sent twice.
FINISH_SECONDS = 3


class Mailer:
    def __init__(self) -> None:
        self._has_started = False
        self._failures = 0  # of the server, in a row
        self._progress = 0  # messages that the server has taken
        self._resting_until = self._review_at = -math.inf  # monotonic
        self._connection: smtp.Connection | None = None
        self._sending = threading.Lock()

    def run(self, context: Context, turn: Turn) -> None:
        if not context.settings.mail_server:
            self._note_stop(context)
            return
        if not self._has_started:
            _note_start(context)
            self._has_started = True
        if time.monotonic() >= self._review_at:
            _review(context, Renderer(context.settings))
            self._review_at = time.monotonic() + REVIEW_SECONDS
        if turn.forced or time.monotonic() >= self._resting_until:
            self._send_due(context, turn)

    def interrupt(self) -> None:
        """Give the message in hand a moment, then cut the connection. The worker is stopping."""
        is_idle = self._sending.acquire(timeout=FINISH_SECONDS)
        if connection := self._connection:
            connection.abort()
        if is_idle:
            self._sending.release()

    def _note_stop(self, context: Context) -> None:
        """Mail is off here. What waits is kept: this process may only be missing the setting."""
        if self._has_started:
            return
        with context.database.read() as tx:
            was_on = mail.since(tx) is not None or tx.find(Message, mail.IS_WAITING, limit=1)
            is_noted = mail.off_since(tx) is not None
        if was_on and not is_noted:
            with context.database.write() as tx:
                mail.set_off_since(tx, context.clock.now())
                for subject in ("server", "deferred", "templates"):
                    alerts.solve(tx, AlertKind.MAIL_FAILING, subject)
        self._has_started = True

    def _send_due(self, context: Context, turn: Turn) -> None:
        due_by, until = context.clock.now(), time.monotonic() + RUN_SECONDS
        if not (ids := _due(context, due_by)):
            return
        renderer, cut_off = Renderer(context.settings), 0
        while ids and time.monotonic() < until:
            before, trouble = self._progress, None
            try:
                self._send_some(context, turn, renderer, ids, until)
            except smtp.ServerTrouble as error:
                if turn.stop.is_set():
                    raise Interrupted from None
                trouble = error
            # Many servers take only so many messages on one connection.
            if has_worked := self._progress > before:
                self._failures = cut_off = 0
            cut_off += isinstance(trouble, smtp.CutOff)
            may_go_on = has_worked or (isinstance(trouble, smtp.CutOff) and cut_off < MOST_CUT_OFF)
            ids = _due(context, due_by)
            if trouble and not (may_go_on and ids and time.monotonic() < until):
                self._note_trouble(context, turn, trouble)
                return
        self._failures = 0
        context.report(AlertKind.MAIL_FAILING, "server", None)
        _review(context, renderer)

    def _send_some(
        self, context: Context, turn: Turn, renderer: Renderer, ids: list[str], until: float
    ) -> None:
        with closing(smtp.Connection(context.settings)) as connection:
            self._connection = connection
            turn.checkpoint()
            connection.open()  # first, so that no message goes stale while we wait for it
            for id in ids:
                if time.monotonic() >= until:
                    return
                with self._sending:
                    turn.checkpoint()
                    if message := _claim(context, id):
                        self._progress += _send(context, turn, connection, renderer, message)

    def _note_trouble(self, context: Context, turn: Turn, error: smtp.ServerTrouble) -> None:
        self._resting_until = time.monotonic() + _nth(RECONNECT_SECONDS, self._failures)
        self._failures += 1
        problem = f"mail is waiting, because of {context.settings.mail_server}: {error}"
        log.warning(problem)
        # `run-once` cannot count failures from one run to the next.
        if turn.forced or self._failures >= ALERT_AFTER_FAILURES:
            context.report(AlertKind.MAIL_FAILING, "server", problem)


def _note_start(context: Context) -> None:
    now, created_at = context.clock.now(), messages.c.created_at
    with context.database.write() as tx:
        off_since = mail.off_since(tx)
        if off_since is not None:
            too_old = created_at <= min(off_since, now - KEPT_WHILE_OFF)
            mail.drop_waiting(tx, "mail was turned off, and it is over a week old", too_old)
            mail.set_off_since(tx, None)
        if off_since is not None or mail.since(tx) is None:
            # Another job or process may have queued some in the moments before this one ran.
            new = mail.IS_WAITING, created_at > (off_since or 0)
            first = tx.execute(sa.select(sa.func.min(created_at)).where(*new)).scalar()
            mail.set_since(tx, first or now)


def _is_free() -> Condition:
    return timers.is_free(messages.c.busy_until, LEASE_SECONDS)


def _due(context: Context, now: int) -> list[str]:
    columns = messages.c
    due = sa.select(columns.id).where(columns.next_try_at <= now, _is_free())
    due = due.order_by(columns.next_try_at, columns.id).limit(MESSAGES_PER_CONNECTION)
    with context.database.read() as tx:
        return list(tx.execute(due).scalars())


def _claim(context: Context, id: str) -> Message | None:
    """None if another worker has it, or has dealt with it."""
    is_due = messages.c.next_try_at <= context.clock.now()
    free = messages.update().where(messages.c.id == id, is_due, _is_free())
    with context.database.write() as tx:
        taken = tx.execute(free.values(busy_until=time.time() + LEASE_SECONDS)).rowcount
        return tx.get(Message, id) if taken else None


@contextmanager
def _renewing(context: Context, turn: Turn, id: str) -> Iterator[None]:
    """While a slow server is waited for, keep the lease, and show that the job is alive."""
    done = threading.Event()

    def renew() -> None:
        while not done.wait(RENEW_SECONDS):
            try:
                with context.database.write() as tx:
                    held = messages.update().where(messages.c.id == id)
                    tx.execute(held.values(busy_until=time.time() + LEASE_SECONDS))
                turn.heartbeat()
            except Interrupted:
                pass  # the next checkpoint says so again
            except Exception as error:
                log_failure("mail", error)

    thread = threading.Thread(target=renew, name="mail lease")
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _send(
    context: Context, turn: Turn, connection: smtp.Connection, renderer: Renderer, message: Message
) -> bool:
    """Returns whether the server took it."""
    address, outcome = message.recipient, None
    try:
        with context.database.read() as tx:
            customer, now = composing.addressee(tx, message), context.clock.now()
            address = customer.email
            composed = composing.compose(tx, context.settings, renderer, message, customer, now)
        with _renewing(context, turn, message.id):
            connection.send(*composed)
    except (smtp.MailError, composing.Stale, composing.NotYet) as error:
        outcome = error
    except Exception as error:
        if is_outage(error):
            raise
        log.exception("could not make %s", message.id)
        outcome = smtp.Deferred(f"making it raised {type(error).__name__}; see the worker's log")
    with context.database.write() as tx:
        if stored := tx.get(Message, message.id, lock=True):  # or it was erased meanwhile
            stored.busy_until = 0
            if not (isinstance(outcome, smtp.ServerTrouble) and turn.stop.is_set()):
                _record(tx, stored, address, outcome, context.clock.now())
    if isinstance(outcome, smtp.ServerTrouble):
        raise outcome
    return outcome is None


def _record(
    tx: Transaction, message: Message, address: str | None, outcome: Exception | None, now: int
) -> None:
    if isinstance(outcome, composing.NotYet):
        # The longer it has waited, the less often it is looked at.
        message.next_try_at = now + min(max(now - message.created_at, NOT_YET_SECONDS), 30)
        return
    message.detail, message.next_try_at = None if outcome is None else str(outcome), None
    if isinstance(outcome, composing.Stale):
        message.status = "dropped"
        return
    message.recipient = address
    if isinstance(outcome, smtp.ServerTrouble) and not isinstance(outcome, smtp.CutOff):
        message.next_try_at = now + 1
        return
    message.tries += 1
    if isinstance(outcome, smtp.Unconfirmed):
        message.unconfirmed += 1
        message.detail = f"it may have arrived, but the server did not confirm that: {outcome}"
    if outcome is None:
        message.status, message.sent_at = "sent", now
    elif wait := _wait_after(message, outcome):
        message.next_try_at = now + wait
    else:
        message.status = "refused"
        _report_refusal(tx, message, now)


def _wait_after(message: Message, failure: Exception) -> int | None:
    """None if it is not to be tried again."""
    if isinstance(failure, smtp.Unconfirmed):
        repeats = REPEAT_SECONDS[message.unconfirmed - 1 :]
        return repeats[0] if repeats else None
    if isinstance(failure, smtp.Refused) or message.tries >= MOST_TRIES:
        return None
    return _nth(RETRY_SECONDS, message.tries - 1)


def _report_refusal(tx: Transaction, message: Message, now: int) -> None:
    """An alert becomes an event, which is kept, so it holds neither the address nor the reply."""
    code = (message.detail or "")[:3]
    how = f"refused with {code}" if code.isdigit() else "refused"
    if message.unconfirmed > len(REPEAT_SECONDS):
        how = f"sent {message.unconfirmed} times, and the server confirmed none"
    problem = f"the {message.kind} message for customer {message.customer_id} was {how}"
    alert = Alert(kind=AlertKind.MAIL_REFUSED, subject="mail", message=problem, raised_at=now)
    alerts.raise_alert(tx, alert)


def _review(context: Context, renderer: Renderer) -> None:
    """Open or close the alerts whose causes can come and go while nothing is being sent."""
    with context.database.read() as tx:
        waiting = tx.find(Message, mail.IS_WAITING, limit=1)
        stuck = tx.find(Message, mail.IS_WAITING, messages.c.tries >= ALERT_AFTER_TRIES, limit=1)
        was_off = mail.off_since(tx) is not None
    if was_off:  # in another process only, since this one has been sending all along
        with context.database.write() as tx:
            mail.set_off_since(tx, None)
    if not waiting:
        context.report(AlertKind.MAIL_FAILING, "server", None)
    problem = f"the mail server has put a message off {ALERT_AFTER_TRIES} times or more"
    context.report(AlertKind.MAIL_FAILING, "deferred", problem if stuck else None)
    faults = "; ".join(renderer.check(context.clock.now()))
    problem = f"the built-in words are sent in place of a template: {faults}"
    context.report(AlertKind.MAIL_FAILING, "templates", problem if faults else None)


def _nth(waits: tuple[int, ...], index: int) -> int:
    return waits[min(index, len(waits) - 1)]
