"""The files of a new installation, with fresh secrets."""

import os
import secrets
from pathlib import Path
from string import Template

from merchant.ops.errors import OpsError
from merchant.ops.files import new_file
from paycycle.config import read_env_file

TEMPLATES = Path(__file__).with_name("templates")


def write(env_file: Path) -> dict[Path, bool]:
    """Returns each file, and whether it was written. The others are kept if they exist."""
    signer_env, signer_config = env_file.parent / "signer.env", env_file.parent / "signer.toml"
    profile = env_file.parent / "profile.toml"
    if os.path.lexists(env_file):
        raise OpsError(f"{env_file} exists, and nothing is overwritten")
    if env_file in (signer_env, signer_config, profile):
        raise OpsError(f"{env_file.name} is one of the files beside it; choose another name")
    earlier = read_env_file(signer_env).get("SIGNER_SECRET") if signer_env.exists() else None
    values = {
        "api_token": secrets.token_hex(24),
        "admin_password": secrets.token_hex(12),
        "secret_key": secrets.token_hex(32),
        "signer_secret": _quoted(earlier) if earlier else secrets.token_hex(32),
        "profile": _quoted(str(profile.absolute())),
    }
    written = {}
    templates = {env_file: "merchant.env", signer_env: "signer.env", signer_config: "signer.toml"}
    for path, name in (templates | {profile: "profile.toml"}).items():
        written[path] = not os.path.lexists(path)
        if written[path]:
            # The profile has variables of its own, which stay.
            text = Template((TEMPLATES / f"{name}.in").read_text("utf-8")).safe_substitute(values)
            with new_file(path) as draft:
                draft.write_text(text, "utf-8")
    return written


def _quoted(value: str) -> str:
    return "'" + value.replace("\\", "\\\\").replace("'", "\\'") + "'"
