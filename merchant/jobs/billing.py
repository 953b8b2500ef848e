"""The billing run: charge what both our schedule and the gateway call due."""

from collections import defaultdict
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

from merchant.context import Context
from merchant.jobs import reconciliation
from merchant.jobs.sending import Candidate, send_chain
from merchant.jobs.turn import Turn
from merchant.rules.alerts import AlertKind
from merchant.storage import controls, queries
from merchant.storage.queries import Due


def bill(context: Context, turn: Turn) -> None:
    with context.database.read() as tx:
        due = {} if controls.current_hold(tx) else queries.due(tx, context.clock.now())
    if not due:
        return
    context.signer.ping()  # claim nothing for a signer that is not there
    candidates = _read_chargeable(context, turn, due)
    candidates = _refresh_doubtful(context, turn, candidates)
    chains = _by_chain(candidates)
    with ThreadPoolExecutor(len(chains) or 1, "billing") as pool:
        list(pool.map(lambda chain: send_chain(context, turn, chain), chains))


def _read_chargeable(context: Context, turn: Turn, due: dict[str, Due]) -> list[Candidate]:
    """Every page is read before anything is sent, because the list shrinks as charges land."""
    candidates, errors = [], []
    for page in context.gateway.chargeable():
        candidates += [
            Candidate(ours, row) for row in page.rows if (ours := due.pop(row.key, None))
        ]
        errors += [str(error) for error in page.errors]
        turn.checkpoint()
    problem = f"{len(errors)} rows were skipped: {errors[0]}" if errors else None
    context.report(AlertKind.ROWS_UNREADABLE, "chargeable", problem)
    return candidates


def _refresh_doubtful(context: Context, turn: Turn, candidates: list[Candidate]) -> list[Candidate]:
    """Book any money that we have not heard of before asking for more.

    A first payment may have been pulled at approval, and a next pay time that has moved means that
    something was charged. Without a readable row, neither is billed.
    """

    def doubtful(candidate: Candidate) -> bool:
        ours, row = candidate
        moved = (ours.next_pay_time, ours.user_hash) != (row.next_pay_time, row.user_hash)
        return moved or not ours.has_paid

    ids = [candidate.row.subscription_id for candidate in candidates if doubtful(candidate)]
    current = reconciliation.refresh(context, turn, ids)
    return [each for each in candidates if not doubtful(each) or each.row.key in current]


def _by_chain(candidates: Iterable[Candidate]) -> list[list[Candidate]]:
    chains = defaultdict(list)
    for candidate in candidates:
        plan = candidate.ours.plan
        chains[int(plan.chain_id), plan.chain_family].append(candidate)
    return list(chains.values())
