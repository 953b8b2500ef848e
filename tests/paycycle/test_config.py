import json
from pathlib import Path

import pytest

from merchant.settings import Settings
from paycycle.config import MAX_FILE_BYTES, ConfigError, read_env, read_env_file, read_toml

SECRET = "s3cr$t#+/="
VALUES = {
    "PAY_ENV": "sandbox",
    "MER_API_KEY": "key-1",
    "MER_API_SECRET": SECRET,
    "MERCHANT_PUBLIC_URL": "https://shop.example",
    "MERCHANT_API_TOKEN": "t" * 32,
    "MERCHANT_SECRET_KEY": "k" * 32,
    "SIGNER_SECRET": "s" * 32,
}
TOML = '# Réglages\n[row]\nstatus = "state" # é\n'
SAVED = {
    "clean": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-le"),
    "UTF-16 big-endian": lambda text: f"\ufeff{text}".encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "GBK": lambda text: f"# 商户配置\n{text}".encode("gbk"),
    "Shift JIS": lambda text: "# 表\n".encode("shift_jis") + text.encode(),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "Ctrl-Z": lambda text: f"{text}\x1a".encode(),
    "no-break spaces": lambda text: text.replace(" ", "\xa0").encode(),
}


def env_text(line="{}={}", **changes):
    lines = [line.format(*pair) for pair in (VALUES | changes).items()]
    return "\n".join(["# Réglages", *lines, ""])


def saved(content):
    Path("file").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Path("file")


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_however_a_file_is_saved_it_reads_the_same(save):
    assert read_env_file(saved(save(env_text()))) == VALUES
    assert read_toml(saved(save(TOML))) == {"row": {"status": "state"}}


@pytest.mark.parametrize(
    "line",
    [
        "export {}={}",
        "set {}={}",
        'set "{}={}"',
        'declare -x {}="{}"',
        '$env:{} = "{}"',
        "{}: {}",
        "  {} = {}  ",
        "\t{}\xa0=\xa0{}",
        "{}='{}'",
        '{}="{}" # why',
        '{}="{}";',
        "{}={} # why",
        "{}=\u201c{}\u201d",
        "{}={}\u200b",
    ],
)
def test_however_a_line_is_typed_it_reads_the_same(line):
    assert read_env_file(saved(env_text(line))) == VALUES


@pytest.mark.parametrize("mark", ["#", ";", "//", "REM"])
def test_setting_may_be_commented_out(mark):
    assert read_env_file(saved(f"{env_text()}{mark} PAY_ENV=production\n")) == VALUES


def test_names_and_keywords_may_be_in_either_case():
    settings = Settings.load(saved(env_text(PAY_ENV="Production", signer_kind="VENDOR")))
    assert (settings.pay_env, settings.signer_kind) == ("production", "vendor")


@pytest.mark.parametrize(
    "value",
    [
        '{"139": "0xab"}',
        '\'{"139": "0xab"}\'',
        '"{"139": "0xab"}"',
        '"{"139": "0xab"}" # the owner',
        '"{\\"139\\": \\"0xab\\"}"',
        '{\n  "139": "0xab"\n}',
    ],
)
def test_json_map_among_the_vendor_s_other_variables(value):
    text = f"[app]\nPORT=9980\nEMPTY=\nEVM_PRIVATE_KEY={value}\nsome words\nMER_API_KEY=k\n"
    values = read_env_file(saved(text))
    assert (json.loads(values["EVM_PRIVATE_KEY"]), values["MER_API_KEY"]) == ({"139": "0xab"}, "k")


def test_environment_wins_without_the_quotes_that_docker_keeps(monkeypatch):
    Path(".env").write_text(env_text())
    monkeypatch.setenv("MER_API_KEY", ' "other"\r')
    monkeypatch.setenv("PAY_ENV", "")
    assert (read_env()["MER_API_KEY"], read_env()["PAY_ENV"]) == ("other", "sandbox")


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (env_text(PAY_ENV=""), "PAY_ENV is not set"),
        (env_text(PAY_ENV=SECRET), "PAY_ENV: "),
        (env_text(MERCHANT_SECRET_KEY=SECRET), "MERCHANT_SECRET_KEY: "),
        (env_text(MERCHANT_BILL_SECONDS="1,5"), "MERCHANT_BILL_SECONDS: "),
        (env_text(MERCHANT_DATABASE_URL=f"mysql://u:{SECRET}@h/d"), "MERCHANT_DATABASE_URL: "),
        (env_text(SIGNER_URL=f"http://u:{SECRET}@h"), "SIGNER_URL: "),
        (env_text(MER_API_SECRET=f"'{SECRET}"), "value of MER_API_SECRET"),
        (env_text(MER_API_SECRET=f'"{SECRET}', SIGNER_SECRET='"x"'), "value of MER_API_SECRET"),
        (env_text(MER_API_SECRET=f"é{SECRET}").encode("cp1252"), "MER_API_SECRET holds bytes"),
        (env_text(MERCHANT_EXPLORERS="[1]"), "MERCHANT_EXPLORERS: must be a JSON map"),
        (env_text(MERCHANT_EXPLORERS='{"1": "javascript:{hash}"}'), "for chain '1'"),
        (env_text(MERCHANT_EXPLORERS='{"1": "https://scan.example/tx"}'), "for chain '1'"),
        *(
            (
                env_text() + line.format("MERCHANT_DATABASE_URL", SECRET),
                "MERCHANT_DATABASE_URL=value",
            )
            for line in ("{} {}", "{}:{}", "setx {} {}", "- {}={}", '"{}": "{}"', "{}\uff1d{}")
        ),
        (env_text(MERCHANT_TEST_CLOCK="."), "MERCHANT_TEST_CLOCK: must name a file"),
        (env_text(MERCHANT_TEST_CLOCK="file"), "MERCHANT_TEST_CLOCK: must name a file"),
        (b"#" * (MAX_FILE_BYTES + 1), "larger than the limit"),
    ],
    ids=lambda value: value if len(value) < 50 else "",
)
def test_bad_setting_is_one_line_that_names_it_and_holds_no_secret(content, named):
    with pytest.raises(ConfigError) as error:
        Settings.load(saved(content))
    assert named in str(error.value)
    assert "\n" not in str(error.value)
    assert SECRET not in str(error.value)


def test_explorers():
    template = "https://scan.example/#/transaction/{hash}"
    text = env_text(MERCHANT_EXPLORERS=json.dumps({136: template}))
    assert Settings.load(saved(text)).merchant_explorers == {"136": template}
    assert Settings.load(saved(env_text())).merchant_explorers == {}


@pytest.mark.parametrize(
    ("content", "message"),
    [("a = \n", "line 1"), ('a.b = "é"'.encode("cp1252"), "a.b holds bytes that are not UTF-8")],
)
def test_bad_toml_is_located(content, message):
    with pytest.raises(ConfigError, match=message):
        read_toml(saved(content))


def test_missing_file_is_named():
    with pytest.raises(ConfigError, match=r"cannot read absent\.env"):
        read_env(Path("absent.env"))
