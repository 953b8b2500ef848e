import stat
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from merchant.gateway.profile import Profile
from merchant.settings import Settings
from paycycle.config import ConfigError, read_env_file, validate
from signer import config

FILLED = {"MER_API_KEY": "k", "MER_API_SECRET": "s", "MERCHANT_PUBLIC_URL": "https://shop.example"}


def test_files_are_private_and_lack_only_what_we_cannot_know(command):
    command("init")
    assert {path.name for path in Path().iterdir()} == {
        ".env",
        "profile.toml",
        "signer.env",
        "signer.toml",
    }
    assert {stat.S_IMODE(path.stat().st_mode) for path in Path().iterdir()} == {0o600}
    with pytest.raises(ConfigError) as error:
        Settings.load()
    assert str(error.value) == "; ".join(f"{name} is not set" for name in FILLED)
    settings = validate(Settings, read_env_file(Path(".env")) | FILLED)
    assert read_env_file(Path("signer.env")) == {"SIGNER_SECRET": settings.signer_secret}


def test_profile_is_found_from_any_folder_and_keeps_its_variables(command, monkeypatch):
    Path("it's here").mkdir()
    command("init", "--env-file", "it's here/m.env")
    settings = validate(Settings, read_env_file(Path("it's here/m.env")) | FILLED)
    monkeypatch.chdir("/")
    assert Profile.load(settings.pay_profile)["extra.subscribe.description"] == "$plan_name"


def test_sample_signer_config_loads_once_filled_in(command):
    command("init")
    text = Path("signer.toml").read_text().replace('[""]', '["http://node.invalid"]')
    for address in ("0x" + "11" * 20, "TD5gsCwxykWsLN9aPrq2TAfNjByuZKYp4E"):
        text = text.replace('contract = ""', f'contract = "{address}"', 1)
    Path("signer.toml").write_text(text)
    assert set(config.load(Path("signer.toml")).chains) == set(
        map(int, tomllib.loads(text)["chains"])
    )


def test_secrets_are_fresh_and_not_printed(command):
    secrets = []
    for folder in map(Path, "ab"):
        folder.mkdir()
        output = command("init", "--env-file", folder / "m.env").output
        own = validate(Settings, read_env_file(folder / "m.env") | FILLED).secrets[2:]
        assert not any(secret in output for secret in own)
        secrets += own
    assert len(set(secrets)) == 8


def test_nothing_is_overwritten(command):
    Path("signer.toml").write_text("mine")
    Path("signer.env").write_text('SIGNER_SECRET="it\'s # the $same"')
    assert "Kept signer.toml" in command("init").output
    assert read_env_file(Path(".env"))["SIGNER_SECRET"] == "it's # the $same"
    before = {path: path.read_text() for path in Path().iterdir()}
    assert ".env exists" in command("init", code=1).stderr
    assert {path: path.read_text() for path in Path().iterdir()} == before
    assert before[Path("signer.toml")] == "mine"


def test_folder_that_does_not_exist_is_named(command):
    assert "cannot write no/.env" in command("init", "--env-file", "no/.env", code=1).stderr


def test_help_loads_none_of_the_service():
    script = "import sys, merchant.cli; print({'sqlalchemy', 'flask', 'pydantic'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
