"""Commands for what needs the operator's hand."""

import json
from pathlib import Path

import click

from merchant.cli.base import (
    env_file_option,
    json_option,
    last_receipt_option,
    opened,
    printable,
    show,
)

_CANNOT_BE_CHECKED = """\
Reconciliation has caught up. Two things cannot be seen from here:
  - Cancels and pauses made at the merchant after the backup. Repeat them through the API, or
    with `paycycle-merchant billing repeat-stops`, or those customers will be charged.
  - Charges that the gateway has yet to notice. Its console must show the signer's last ones."""

yes_option = click.option("--yes", is_flag=True, help="Do not ask for confirmation.")


@click.group()
def billing() -> None:
    """Hold and release all billing."""


@billing.command("status")
@json_option
@env_file_option
def billing_status(as_json: bool, env_file: Path | None) -> None:
    """Show whether billing is on hold, and how many charges are due or in flight."""
    from merchant.ops import desk

    with opened(env_file, existing=True) as context:
        status = desk.billing_status(context)
    if as_json:
        click.echo(json.dumps(status, indent=2))
        return
    held = f"on hold since {status['since']}: {printable(status['reason'])}"
    click.echo(f"Billing is {held if status['held'] else 'running'}.")
    click.echo(f"Due: {status['due']}. In flight: {status['in_flight']}.")


@billing.command("hold")
@click.option("--reason", default="held by the operator", help="Shown in the alert.")
@click.option("--restored", is_flag=True, help="The database was restored by other means.")
@last_receipt_option
@env_file_option
def hold(reason: str, restored: bool, last_receipt: int | None, env_file: Path | None) -> None:
    """Stop claiming charges, on every host. Those in flight are still settled."""
    from merchant.ops import desk, recovery
    from merchant.storage import activity, controls

    if last_receipt and not restored:
        raise click.UsageError("--last-receipt needs --restored")
    with opened(env_file, existing=True) as context:
        with context.database.write() as tx:
            if restored:
                recovery.mark_restored(tx, context.clock.now(), last_receipt)
            else:
                controls.hold_billing(tx, printable(reason), context.clock.now())
            activity.record(tx, context.clock.now(), "billing.hold")
        click.echo(f"Billing is on hold. In flight: {desk.billing_status(context)['in_flight']}.")


@billing.command("release")
@yes_option
@click.option("--force", is_flag=True, help="After a restore, skip all checks but reconciliation.")
@env_file_option
def release(yes: bool, force: bool, env_file: Path | None) -> None:
    """Let billing continue.

    After a restore it first reconciles, and refuses while anything could be charged twice.
    """
    from merchant.ops import desk, recovery
    from merchant.storage import activity, controls

    with opened(env_file, existing=True) as context:
        status = desk.billing_status(context)
        if not status["held"]:
            click.echo("Billing is not on hold.")
            return
        if status["restored"]:
            recovery.catch_up(context, force=force)
            click.echo(_CANNOT_BE_CHECKED)
            due = desk.billing_status(context)["due"]
            if not yes:
                click.confirm(f"Release billing, with {due} due now?", abort=True)
        with context.database.write() as tx:
            controls.release_billing(tx)
            activity.record(tx, context.clock.now(), "billing.release")
    click.echo("Billing is released.")


@billing.command()
@click.argument("file", type=click.Path(path_type=Path))
@env_file_option
def repeat_stops(file: Path, env_file: Path | None) -> None:
    """After a restore, repeat later cancels and pauses.

    FILE holds the bodies of the webhooks that your backend received, one to a line, in any order.
    """
    from merchant.ops import stops

    with opened(env_file, existing=True) as context:
        changes = stops.apply(context, file)
    for id, change in changes:
        click.echo(f"{id}: {printable(change)}")
    click.echo(f"Subscriptions changed: {len(changes)}.")


@click.group()
def callbacks() -> None:
    """See, replay and dismiss the gateway's callbacks."""


@callbacks.command("list")
@click.option(
    "--status",
    type=click.Choice(["set_aside", "waiting", "applied", "dismissed", "all"]),
    default="set_aside",
    show_default=True,
)
@click.option("--limit", type=click.IntRange(1, 100_000), default=20, show_default=True)
@json_option
@env_file_option
def list_callbacks(status: str, limit: int, as_json: bool, env_file: Path | None) -> None:
    """Show stored callbacks, newest first."""
    from merchant.ops import desk

    with opened(env_file, existing=True) as context, context.database.read() as tx:
        show(desk.callbacks(tx, status, limit), as_json, "There are none.")


@callbacks.command()
@env_file_option
def replay(env_file: Path | None) -> None:
    """Apply the callbacks that were set aside, once the profile is corrected.

    Restart the service first, so that it has the same profile. Exits with 1 if any is set aside
    again.
    """
    from merchant.ops import desk

    with opened(env_file, existing=True) as context:
        queued, again = desk.replay_callbacks(context)
    click.echo(f"Replayed: {queued}. Set aside again: {again}.")
    raise SystemExit(1 if again else 0)


@callbacks.command("dismiss")
@env_file_option
def dismiss_callbacks(env_file: Path | None) -> None:
    """Give up on the callbacks that were set aside, and close their alert."""
    from merchant.storage import activity, inbox

    with opened(env_file, existing=True) as context, context.database.write() as tx:
        count = inbox.dismiss_set_aside(tx)
        activity.record(tx, context.clock.now(), "callbacks.dismiss")
    click.echo(f"Dismissed: {count}.")


@click.group()
def batches() -> None:
    """See and release batches whose charges are not settled."""


@batches.command("list")
@json_option
@env_file_option
def list_batches(as_json: bool, env_file: Path | None) -> None:
    """Show open batches, oldest first."""
    from merchant.ops import desk

    with opened(env_file, existing=True) as context, context.database.read() as tx:
        show(desk.open_batches(tx), as_json, "No batch is open.")


@batches.command("release")
@click.argument("id")
@yes_option
@env_file_option
def release_batch(id: str, yes: bool, env_file: Path | None) -> None:
    """Declare that batch ID will never land, so that its charges are sent again."""
    from merchant.jobs import tracking

    with opened(env_file, existing=True) as context:
        if not yes:
            click.confirm("If it lands after all, its customers pay twice. Release?", abort=True)
        click.echo(f"Charges released: {tracking.release(context, id)}.")


@click.group()
def alerts() -> None:
    """See and dismiss alerts, and test where they are sent."""


@alerts.command("list")
@json_option
@env_file_option
def list_alerts(as_json: bool, env_file: Path | None) -> None:
    """Show open alerts with their remedies."""
    from merchant.ops import desk

    with opened(env_file, existing=True) as context, context.database.read() as tx:
        show(desk.open_alerts(tx), as_json, "No alert is open.")


@alerts.command("dismiss")
@click.argument("kind")
@click.argument("subject", required=False)
@env_file_option
def dismiss_alerts(kind: str, subject: str | None, env_file: Path | None) -> None:
    """Close the alerts of KIND, or just that about SUBJECT. A lasting cause raises it again."""
    from merchant.ops import desk
    from merchant.storage import activity

    with opened(env_file, existing=True) as context, context.database.write() as tx:
        count = desk.dismiss_alerts(tx, kind, subject)
        activity.record(tx, context.clock.now(), "alert.dismiss", activity.first_id(subject))
    click.echo(f"Dismissed: {count}.")


@alerts.command("test")
@env_file_option
def send_test_alert(env_file: Path | None) -> None:
    """Send a test message to each of MERCHANT_ALERT_URLS. Exits with 1 if one fails."""
    import threading

    from merchant.notifications import channels, messages
    from merchant.settings import Settings

    settings = Settings.load(env_file)
    if not (listeners := channels.configured(settings)):
        raise click.ClickException("MERCHANT_ALERT_URLS is not set")
    failed = False
    for channel in listeners:
        _, error = channel.send([messages.trial(settings)], threading.Event())
        click.echo(
            f"Could not send to {channel.name}: {error}." if error else f"Sent to {channel.name}."
        )
        failed = failed or error is not None
    raise SystemExit(1 if failed else 0)
