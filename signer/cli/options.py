"""The options that several commands share."""

from pathlib import Path

import click

DEFAULT_PORT = 9980
FILE = click.Path(dir_okay=False, path_type=Path)

env_file = click.option("--env-file", type=FILE, help="Settings file.  [default: .env]")
config_file = click.option("--config", "path", type=FILE, required=True, help="The TOML file.")
password_file = click.option("--password-file", type=FILE, help="Holds the keystore password.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
signer_url = click.option(
    "--url", help=f"The running signer.  [default: SIGNER_URL, or port {DEFAULT_PORT} here]"
)
