"""`paycycle-signer keys`."""

import secrets
import sys
from pathlib import Path

import click

from signer import key_uris
from signer.cli.options import FILE, env_file, password_file
from signer.key_uris import KeyUri, TokenUri

family = click.option("--family", type=click.Choice(["evm", "tvm"]), required=True)
keystore = click.option("--out", type=FILE, help="The keystore to create.")
token = click.option("--key", "uri", metavar="URI", help="Or the key to create in a PKCS#11 token.")


@click.group()
def keys() -> None:
    """Create, import and list keys, in keystores or a key service."""


@keys.command("new")
@family
@keystore
@token
@env_file
@password_file
def new_key(
    family: str,
    out: Path | None,
    uri: str | None,
    env_file: Path | None,
    password_file: Path | None,
) -> None:
    """Make a key, and print its address."""
    _store(None, family, _place(out, uri), env_file, password_file)


@keys.command("import")
@family
@keystore
@token
@click.option("--chain", type=int, help="Take this chainId's key from the vendor's variables.")
@env_file
@password_file
def import_key(
    family: str,
    out: Path | None,
    uri: str | None,
    chain: int | None,
    env_file: Path | None,
    password_file: Path | None,
) -> None:
    """Store a key from a prompt, standard input or the vendor's env file."""
    from paycycle.config import decode, read_env
    from signer.keys import key_from_env, parse_key

    place = _place(out, uri)
    if chain is not None:
        key = key_from_env(read_env(env_file), f"{family.upper()}_PRIVATE_KEY", chain)
    elif sys.stdin.isatty():
        key = parse_key(click.prompt("Private key", hide_input=True, err=True), "that")
    else:
        key = parse_key(decode(sys.stdin.buffer.read(1024)), "standard input")
    _store(key, family, place, env_file, password_file)


@keys.command("list")
@click.argument("files", nargs=-1)
@click.option("--config", "path", type=FILE, help="List the key of each chain in this file.")
@env_file
def list_keys(files: tuple[str, ...], path: Path | None, env_file: Path | None) -> None:
    """Show the addresses of keystores or key URIs, or of each chain. Needs no password."""
    from paycycle.config import ConfigError, read_env
    from signer import config
    from signer.addresses import EVM, FORMS, TRON
    from signer.keys import Keyring, read_keystore, stated_address
    from signer.keys.keyring import require_address

    if not files and not path:
        raise click.UsageError("name some keystores or key URIs, or give --config")
    for text in files:
        if key_uris.is_uri(text):
            for name, address in Keyring(read_env(env_file), None).public_keys(_uri(text)):
                click.echo(f"{EVM.show(address)}  {TRON.show(address)}  {name}")
        else:
            form = FORMS.get(str(read_keystore(file := Path(text)).get("family")), EVM)
            click.echo(f"{form.show(stated_address(file))}  {file}")
    if not path:
        return
    keyring, problems = Keyring(read_env(env_file), None), []
    for chain_id, chain in config.load(path, learning=True).chains.items():
        try:
            address = keyring.address(chain_id, chain)
            source = chain.key or chain.keystore or chain.key_variable
            click.echo(f"{chain_id}  {chain.form.show(address)}  {source}")
            require_address(chain_id, chain, address)
        except ConfigError as error:
            problems.append(str(error))
    if problems:
        raise ConfigError("\n".join(problems))


def _uri(text: str) -> KeyUri:
    try:
        return key_uris.parse(text).relative_to(Path.cwd())
    except ValueError as error:
        raise click.UsageError(f"the key URI: {error}") from None


def _place(out: Path | None, text: str | None) -> Path | TokenUri:
    if out and not text:
        return out
    if out or not text:
        raise click.UsageError("give either --out for a keystore, or --key for a token")
    if not isinstance(uri := _uri(text), TokenUri):
        raise click.UsageError(
            "make a KMS key with AWS's own tools: `aws kms create-key --key-spec ECC_SECG_P256K1"
            " --key-usage SIGN_VERIFY`"
        )
    if not uri.label:
        raise click.UsageError("--key needs object= and a label for the new key")
    return uri


def _store(
    key: bytes | None,
    family: str,
    place: Path | TokenUri,
    env_file: Path | None,
    password_file: Path | None,
) -> None:
    """Without a key, a new one is made."""
    from paycycle.config import read_env
    from signer.addresses import FORMS
    from signer.keys import Keyring, address_of, read_password, write_keystore

    env = read_env(env_file)
    if isinstance(place, TokenUri):
        address = Keyring(env, None).create(place, key)
    else:
        key = key or secrets.token_bytes(32)
        write_keystore(place, key, read_password(env, password_file, confirm=True), family)
        address = address_of(key)
    click.echo(FORMS[family].show(address))
