"""Outcomes as Markdown, which reads well in a terminal too, and as JSON."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict

from scripts.chaos_run.audit import Check
from scripts.chaos_run.lies import Lie
from scripts.chaos_run.outcome import Outcome, kinds
from scripts.chaos_run.trial import Setup

FINDINGS_SHOWN = 10


def as_json(setup: Setup, outcomes: Sequence[Outcome]) -> str:
    runs = [
        asdict(each) | {"passed": each.passed, "findings": [f._asdict() for f in each.findings]}
        for each in outcomes
    ]
    passed = all(each.passed for each in outcomes)
    return json.dumps(asdict(setup) | {"passed": passed, "runs": runs}, default=str)


def progress(outcome: Outcome) -> str:
    verdict = "passed" if outcome.passed else "FAILED"
    lines = [f"Seed {outcome.seed} {verdict} in {outcome.seconds:.0f} s"]
    lines += [
        f"{each.check}: subscription {each.subscription}: {each.detail}"
        for each in outcome.findings[:FINDINGS_SHOWN]
    ]
    if (more := len(outcome.findings) - FINDINGS_SHOWN) > 0:
        lines.append(f"and {more} more findings")
    lines += outcome.lies.mistakes[:FINDINGS_SHOWN]
    if outcome.never_injected:
        lines.append(f"never injected: {', '.join(outcome.never_injected)}")
    if outcome.error:
        lines.append(f"could not finish: {outcome.error}")
    if outcome.logs:
        lines.append(f"logs: {outcome.logs}")
    return "\n  ".join(lines)


def summary(setup: Setup, outcomes: Sequence[Outcome]) -> str:
    hosts = "three merchants on PostgreSQL" if setup.postgres else "one merchant on SQLite"
    passed = sum(each.passed for each in outcomes)
    verdict = (
        f"{passed} of {len(outcomes)} seeds passed, with {setup.subscriptions} subscriptions"
        f" over {setup.periods} periods and {hosts}."
    )
    tables = _seeds(outcomes), _faults(setup, outcomes), _checks(outcomes), _lies(outcomes)
    return "\n\n".join([*tables, verdict])


def _seeds(outcomes: Sequence[Outcome]) -> str:
    def figures(runs: Sequence[Outcome]) -> list[int | str]:
        return [
            sum(each.charges for each in runs),
            sum(each.payments for each in runs),
            sum(each.held for each in runs),
            sum(sum(each.faults.values()) for each in runs),
            round(sum(each.seconds for each in runs)),
            "passed" if all(each.passed for each in runs) else "FAILED",
        ]

    rows = [[str(each.seed), *figures([each])] for each in outcomes]
    total = [["All", *figures(outcomes)]] if len(outcomes) > 1 else []
    heads = ["Seed", "Charges on chain", "Payments booked", "Held", "Faults", "Seconds", "Result"]
    return _table(heads, rows + total)


def _faults(setup: Setup, outcomes: Sequence[Outcome]) -> str:
    counts = {kind: [each.faults.get(kind, 0) for each in outcomes] for kind in kinds(setup)}
    if len(outcomes) == 1:
        return _table(["Fault", "Injected"], ([kind, *n] for kind, n in counts.items()))
    rows = ((kind, sum(n), min(n)) for kind, n in counts.items())
    return _table(["Fault", "Injected", "Fewest in a seed"], rows)


def _checks(outcomes: Sequence[Outcome]) -> str:
    found = [finding.check for each in outcomes for finding in each.findings]
    return _table(["Audit", "Findings"], ((check, found.count(check)) for check in Check))


def _lies(outcomes: Sequence[Outcome]) -> str:
    rows = [(lie.value, sum(each.lies.planted.get(lie, 0) for each in outcomes)) for lie in Lie]
    mistakes = sum(len(each.lies.mistakes) for each in outcomes)
    return _table(["Lie of the gateway", "Count"], [*rows, ("mistakes of `audit`", mistakes)])


def _table(heads: Sequence[str], rows: Iterable[Sequence[int | str]]) -> str:
    cells = [heads, *([f"{c:,}" if isinstance(c, int) else c for c in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "| " + " | ".join(cell.ljust(n) for cell, n in zip(row, widths, strict=True)) + " |"
        for row in cells
    ]
    lines.insert(1, "|" + "|".join("-" * (n + 2) for n in widths) + "|")
    return "\n".join(lines)
