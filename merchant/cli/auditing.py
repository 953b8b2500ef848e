"""The command that checks the books against the chain."""

import json
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from merchant.cli.base import Time, env_file_option, json_option, opened, printable
from paycycle.wording import counted

if TYPE_CHECKING:
    from merchant.reader.audit import ChainAudit

PROGRESS_SECONDS = 2
# The exit code when nothing differs, but the audit did not get through.
INCOMPLETE = 3


@click.command()
@click.option("--since", type=Time(), help="Only what was booked or sent from this time on.")
@click.option("--until", type=Time(), help="Only what was booked or sent before this time.")
@click.option("--restart", is_flag=True, help="Start afresh, although an audit was cut short.")
@json_option
@env_file_option
def audit(
    since: int | None, until: int | None, restart: bool, as_json: bool, env_file: Path | None
) -> None:
    """Check every payment, and every transaction of ours, against the chain.

    An audit that was cut short carries on when it is run again with the same times. It exits with
    1 if it finds a difference, and otherwise with 3 if it could not read a chain.
    """
    from merchant.ops.errors import OpsError
    from merchant.reader import audit as auditing

    if since is not None and until is not None and since >= until:
        raise click.UsageError("--since must be before --until")
    with opened(env_file, existing=True) as context:
        if context.reader is None:
            raise OpsError(
                "nothing was checked, because there is no reader: run `paycycle-signer serve"
                " --watch-only`, and set MERCHANT_READER_URL and SIGNER_SECRET"
            )
        span = auditing.Span(since, until)
        report = _report(auditing.run(context, context.reader, span, _Progress(), restart=restart))
    if as_json:
        click.echo(json.dumps(report, indent=2))
    else:
        click.echo("\n".join(map(printable, _lines(report))))
    raise SystemExit(1 if report["differences"] else 0 if report["complete"] else INCOMPLETE)


class _Progress:
    def __init__(self) -> None:
        self._last: tuple[int, int] | None = None
        self._told_at = 0.0

    def __call__(self, audit: "ChainAudit") -> None:
        begins = self._last is None or self._last[0] != audit.chain_id
        is_news = self._last != (audit.chain_id, audit.seen)
        is_due = audit.seen == audit.total or time.monotonic() > self._told_at + PROGRESS_SECONDS
        if begins or (is_news and is_due):
            self._last, self._told_at = (audit.chain_id, audit.seen), time.monotonic()
            how = ", carrying on from an earlier run" if begins and audit.resumed else ""
            done = f"{audit.seen:,} of {audit.total:,} payments and batches"
            click.echo(f"Chain {audit.chain_id}: {done}{how}", err=True)


def _report(audits: list["ChainAudit"]) -> dict[str, Any]:
    unchecked = []
    for each in audits:
        groups = dict(each.unchecked)
        if each.stopped_by:
            reason = f"{each.stopped_by}. Run the same command again to carry on"
            groups[reason] = {"count": each.total - each.seen, "examples": []}
        unchecked += [{"chain_id": each.chain_id, "reason": k, **v} for k, v in groups.items()]
    return {
        "complete": not any(each.stopped_by for each in audits),
        "payments": sum(each.payments for each in audits),
        "transactions": sum(each.transactions for each in audits),
        "voided": sum(each.voided for each in audits),
        "differences": [row for each in audits for row in each.differences],
        "unchecked": unchecked,
    }


def _lines(report: dict[str, Any]) -> list[str]:
    lines = []
    for row in report["differences"]:
        lines += [
            f"{row['result'].upper()} on chain {row['chain_id']}: {row['detail']}",
            _names(row),
        ]
    for group in report["unchecked"]:
        what = f"on chain {group['chain_id']}, {group['count']:,} in all"
        lines += [f"NOT CHECKED {what}: {group['reason']}", *map(_names, group["examples"])]
    paid, sent, found = (
        counted(report["payments"], "payment"),
        counted(report["transactions"], "transaction"),
        counted(len(report["differences"]), "difference"),
    )
    summary = f"Checked {paid} and {sent} of ours: {found}."
    if missed := sum(group["count"] for group in report["unchecked"]):
        summary += f" Could not check {missed:,} more."
    if report["voided"]:
        summary += f" Left out {counted(report['voided'], 'voided payment')}."
    return [*lines, summary]


def _names(row: dict[str, Any]) -> str:
    names = (row[name] for name in ("tx_hash", "payment_id", "batch_id", "subscription_id"))
    return "  " + "  ".join(filter(None, names))
