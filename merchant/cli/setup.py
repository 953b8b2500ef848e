"""Commands that set an installation up and keep it sound."""

import json
from pathlib import Path

import click

from merchant.cli.base import env_file_option, json_option, opened, printable

_COLOURS = {"ok": "green", "warning": "yellow", "failed": "red", "not checked": None}


@click.command()
@click.option(
    "--env-file",
    type=click.Path(path_type=Path),
    default=".env",
    show_default=True,
    help="The file to write. The wire profile and the signer's two go beside it.",
)
def init(env_file: Path) -> None:
    """Write an env file with fresh secrets, a wire profile, and a sample signer configuration.

    Only their owner can read them. Nothing is overwritten.
    """
    from merchant.ops import scaffold

    for path, written in scaffold.write(env_file).items():
        click.echo(f"Wrote {path}" if written else f"Kept {path}, which exists")
    click.echo(f"Fill in the empty settings in {env_file}, then run `paycycle-merchant doctor`.")


@click.command()
@json_option
@env_file_option
def doctor(as_json: bool, env_file: Path | None) -> None:
    """Check the settings, database, gateway, public URL, wire profile and signer.

    It changes nothing, and exits with 1 if a check fails.
    """
    from merchant.ops.doctor import examine

    diagnosis = examine(env_file)
    if as_json:
        checks = [finding._asdict() for finding in diagnosis.findings]
        document = {"ok": diagnosis.ok, "checks": checks, "profile": diagnosis.profile}
        click.echo(json.dumps(document, indent=2))
    else:
        for check, status, detail, remedy in diagnosis.findings:
            label = click.style(f"{status:<11}", fg=_COLOURS[status])
            click.echo(f"{label}  {check}: {printable(detail)}")
            if remedy:
                click.echo(f"{'':<13}{remedy}")
        if diagnosis.profile is not None:
            click.echo(
                "\n# The suggested profile, with your present overrides. These are guesses: check"
                "\n# them, save them as the file in PAY_PROFILE, restart, and run doctor again.\n"
            )
            click.echo(diagnosis.profile, nl=False)
    raise SystemExit(0 if diagnosis.ok else 1)


@click.command()
@env_file_option
def reencrypt(env_file: Path | None) -> None:
    """Encrypt stored secrets under the present MERCHANT_SECRET_KEY.

    Run it once every process has the new key, with the old one in MERCHANT_PREVIOUS_SECRET_KEY.
    """
    from merchant.ops import rekeying

    with opened(env_file, existing=True) as context:
        count = rekeying.reencrypt(context)
    click.echo(f"Encrypted {count} values afresh. MERCHANT_PREVIOUS_SECRET_KEY can be removed.")
