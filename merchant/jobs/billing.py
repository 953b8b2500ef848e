"""The billing run: charge what both our schedule and the gateway call due."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from concurrent.futures import ThreadPoolExecutor

from merchant.context import Context
from merchant.jobs import reconciliation, unbilled
from merchant.jobs.gathering import Gathering
from merchant.jobs.sending import Candidate, send_chain
from merchant.jobs.turn import Turn
from merchant.rules.alerts import AlertKind
from merchant.rules.facts import Chargeable
from merchant.rules.records import Authorization, GatewayId
from merchant.storage import alerts, controls, queries
from merchant.storage.queries import Due
from paycycle.wording import counted

# The most rows that are read a second time, before an alert says that they are not billed.
LOOKED_AT_AGAIN = 500


def bill(context: Context, turn: Turn) -> None:
    due = _due(context)
    gathering = Gathering(context, due.values())
    if len(gathering.staying(due.values())) == len(due):
        unbilled.report(context, {})
        if _had_unreadable_rows(context):  # or its alert would stay until the next charge is due
            _read_chargeable(context, turn, due)
        return
    context.signer.ping()  # claim nothing for a signer that is not there
    candidates, reasons = _choose(context, turn, due, gathering)
    if reasons and not unbilled.is_reported(context):
        # The lists and our records are read at different moments, so they can disagree once.
        reconciliation.refresh(context, turn, _gateway_ids(context, reasons))
        candidates, reasons = _choose(context, turn, _due(context), gathering)
    unbilled.report(context, reasons)
    staying = gathering.staying(each.ours for each in candidates)
    chains = _by_chain(each for each in candidates if each.ours.subscription_id not in staying)
    with ThreadPoolExecutor(len(chains) or 1, "billing") as pool:
        list(pool.map(lambda chain: send_chain(context, turn, chain), chains))


def _due(context: Context) -> dict[str, Due]:
    with context.database.read() as tx:
        return {} if controls.current_hold(tx) else queries.due(tx, context.clock.now())


def _had_unreadable_rows(context: Context) -> bool:
    with context.database.read() as tx:
        return alerts.is_open(tx, AlertKind.ROWS_UNREADABLE, "chargeable")


def _choose(
    context: Context, turn: Turn, due: dict[str, Due], gathering: Gathering
) -> tuple[list[Candidate], dict[str, str]]:
    """Returns what to charge, and why each of the others is left out, by gateway key.

    A row that may have been charged without our knowing is read afresh first, so that the payment
    is booked and not asked for again. A first payment may have been pulled at approval, and a next
    pay time that has moved means that something was charged.
    """
    now = context.clock.now()
    rows, all_readable = _read_chargeable(context, turn, due)
    doubtful = {key for key, row in rows.items() if _is_doubtful(due[key], row)}
    read = reconciliation.refresh(context, turn, [rows[key].subscription_id for key in doubtful])
    candidates, reasons = [], {}
    for key, ours in (_due(context) if doubtful else due).items():
        if key not in rows:
            reason = unbilled.absence(context, ours, now) if key in due and all_readable else None
        elif key in doubtful and key not in read.current:
            reason = None if read.unreadable or key in read.set_aside else unbilled.NO_ROW
        elif not (reason := unbilled.objection(context, ours, rows[key], now)):
            candidates.append(Candidate(ours, rows[key]))
        if reason and not gathering.can_wait(ours.subscription_id):
            reasons[key] = reason
    return candidates, reasons


def _read_chargeable(
    context: Context, turn: Turn, due: dict[str, Due]
) -> tuple[dict[str, Chargeable], bool]:
    """Every page is read before anything is sent, because the list shrinks as charges land."""
    rows, unreadable, first_error = {}, 0, None
    for page in context.gateway.chargeable():
        rows.update({row.key: row for row in page.rows if row.key in due})
        unreadable += len(page.errors)
        first_error = first_error or next(iter(page.errors), None)
        turn.checkpoint()
    problem = f"{counted(unreadable, 'row')} could not be read: {first_error}"
    context.report(AlertKind.ROWS_UNREADABLE, "chargeable", problem if unreadable else None)
    return rows, not unreadable


def _is_doubtful(ours: Due, row: Chargeable) -> bool:
    moved = (ours.next_pay_time, ours.user_hash) != (row.next_pay_time, row.user_hash)
    return moved or not ours.has_paid


def _gateway_ids(context: Context, keys: Collection[str]) -> list[GatewayId]:
    with context.database.read() as tx:
        found = tx.find_in(Authorization, "gateway_key", sorted(keys)[:LOOKED_AT_AGAIN])
    return [each.gateway_id for each in found]


def _by_chain(candidates: Iterable[Candidate]) -> list[list[Candidate]]:
    chains = defaultdict(list)
    for candidate in candidates:
        chains[candidate.ours.chain].append(candidate)
    return list(chains.values())
