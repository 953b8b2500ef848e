"""`paycycle-signer keys`."""

import secrets
import sys
from pathlib import Path

import click

from signer.cli.options import FILE, env_file, password_file

family = click.option("--family", type=click.Choice(["evm", "tvm"]), required=True)
keystore = click.option("--out", type=FILE, required=True, help="The keystore to create.")


@click.group()
def keys() -> None:
    """Create, import and list encrypted keystores."""


@keys.command("new")
@family
@keystore
@env_file
@password_file
def new_key(family: str, out: Path, env_file: Path | None, password_file: Path | None) -> None:
    """Make a key, and print its address."""
    _store(secrets.token_bytes(32), family, out, env_file, password_file)


@keys.command("import")
@family
@keystore
@click.option("--chain", type=int, help="Take this chainId's key from the vendor's variables.")
@env_file
@password_file
def import_key(
    family: str, out: Path, chain: int | None, env_file: Path | None, password_file: Path | None
) -> None:
    """Encrypt a key from a prompt, standard input or the vendor's env file."""
    from paycycle.config import decode, read_env
    from signer.keys import key_from_env, parse_key

    if chain is not None:
        key = key_from_env(read_env(env_file), f"{family.upper()}_PRIVATE_KEY", chain)
    elif sys.stdin.isatty():
        key = parse_key(click.prompt("Private key", hide_input=True, err=True), "that")
    else:
        key = parse_key(decode(sys.stdin.buffer.read(1024)), "standard input")
    _store(key, family, out, env_file, password_file)


@keys.command("list")
@click.argument("files", nargs=-1, type=FILE)
@click.option("--config", "path", type=FILE, help="List the key of each chain in this file.")
@env_file
def list_keys(files: tuple[Path, ...], path: Path | None, env_file: Path | None) -> None:
    """Show the address in each keystore, or of each chain. Needs no password."""
    from paycycle.config import read_env
    from signer import config
    from signer.addresses import EVM, FORMS
    from signer.keys import (
        address_of,
        key_from_env,
        read_keystore,
        require_keystore,
        stated_address,
    )

    if not files and not path:
        raise click.UsageError("name some keystores, or give --config")
    for file in files:
        form = FORMS.get(str(read_keystore(file).get("family")), EVM)
        click.echo(f"{form.show(stated_address(file))}  {file}")
    for chain_id, chain in config.load(path, learning=True).chains.items() if path else ():
        if chain.keystore:
            require_keystore(read_env(env_file), chain_id, chain)
            address = stated_address(chain.keystore)
        else:
            address = address_of(key_from_env(read_env(env_file), chain.key_variable, chain_id))
        source = chain.keystore or chain.key_variable
        click.echo(f"{chain_id}  {chain.form.show(address)}  {source}")


def _store(
    key: bytes, family: str, out: Path, env_file: Path | None, password_file: Path | None
) -> None:
    from paycycle.config import read_env
    from signer.addresses import FORMS
    from signer.keys import address_of, read_password, write_keystore

    write_keystore(out, key, read_password(read_env(env_file), password_file, confirm=True), family)
    click.echo(FORMS[family].show(address_of(key)))
