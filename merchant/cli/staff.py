"""Commands for the dashboard's named accounts."""

import sys
import unicodedata
from pathlib import Path
from typing import TYPE_CHECKING

import click

from merchant.cli.base import env_file_option, json_option, opened, printable, show

if TYPE_CHECKING:
    from merchant.staff.members import RoleName


@click.group()
def staff() -> None:
    """Make, reset and remove the dashboard's named accounts."""


@staff.command("set")
@click.argument("name")
@click.option("--role", type=click.Choice(["admin", "read-only"]), help="Needed for a new account.")
@click.option("--password-stdin", is_flag=True, help="Read the password from standard input.")
@env_file_option
def set_account(
    name: str, role: "RoleName | None", password_stdin: bool, env_file: Path | None
) -> None:
    """Make the account NAME, or reset its password and end its sessions.

    Unless it is given one, it makes up a password and prints it.
    """
    from merchant.api import parsing
    from merchant.staff import members

    new = parsing.parse(members.NewMember, {"name": name, "role": role or "read-only"})
    password = _read_password() if password_stdin else members.new_password()
    password_hash = members.hash_password(password)
    with opened(env_file, existing=True) as context, context.database.write() as tx:
        now = context.clock.now()
        if member := members.named(tx, new.name, lock=True):
            members.set_role(tx, member, role or member.role, now)
            members.set_password(tx, member, password_hash, now)
            done = "Reset"
        elif role:
            member, done = members.create(tx, new, password_hash, now), "Made"
        else:
            raise click.UsageError("no account has this name; to make one, give --role")
    click.echo(f"{done} the {member.role} account {printable(member.name)}.")
    if not password_stdin:
        click.echo(f"Password: {password}")


@staff.command("list")
@json_option
@env_file_option
def list_accounts(as_json: bool, env_file: Path | None) -> None:
    """Show the accounts, and when each last signed in."""
    from merchant.rules.calendar import iso
    from merchant.staff import members

    with opened(env_file, existing=True) as context, context.database.read() as tx:
        rows = [
            {
                "id": each.id,
                "name": each.name,
                "role": each.role,
                "signed_in_at": iso(each.signed_in_at) if each.signed_in_at else None,
            }
            for each in members.everyone(tx)
        ]
    show(rows, as_json, "There are none.")


@staff.command("remove")
@click.argument("name")
@env_file_option
def remove_account(name: str, env_file: Path | None) -> None:
    """Remove the account NAME, and end its sessions. The log keeps what it did."""
    from merchant.api import parsing
    from merchant.staff import members

    parsing.require_storable(name, "name")
    with opened(env_file, existing=True) as context, context.database.write() as tx:
        if (member := members.named(tx, name, lock=True)) is None:
            raise click.ClickException("no account has this name")
        members.remove(tx, member, context.clock.now())
    click.echo(f"Removed {printable(member.name)}.")


def _read_password() -> str:
    """One line, as an editor or a shell may have saved it."""
    from merchant.staff.members import LONGEST_PASSWORD

    if sys.stdin.isatty():
        return str(click.prompt("Password", hide_input=True, confirmation_prompt=True))
    given = sys.stdin.buffer.read(8 * LONGEST_PASSWORD)
    encoding = "utf-16" if given.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    try:
        text = given.decode(encoding)
    except UnicodeDecodeError:
        raise click.ClickException("the password must be text in UTF-8") from None
    password = "\n".join(line for line in text.splitlines() if line.strip())
    if any(unicodedata.category(each) == "Cc" for each in password):
        raise click.ClickException("the password must be one line, with no control character")
    if password != password.strip():
        raise click.ClickException("the password must not start or end with a space")
    return password
