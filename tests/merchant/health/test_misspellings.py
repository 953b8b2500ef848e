import json
from pathlib import Path

import pytest

from merchant.health import misspellings


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("MERCHANT_DATABSE_URL", "MERCHANT_DATABASE_URL"),
        ("MERCHNAT_DATABASE_URL", "MERCHANT_DATABASE_URL"),
        ("MERCHANT_DB_URL", "MERCHANT_DATABASE_URL"),
        ("MERCHANT_DATABASE", "MERCHANT_DATABASE_URL"),
        ("merchant_database_url", "MERCHANT_DATABASE_URL"),
        ("PAY_DATABASE_URL", "MERCHANT_DATABASE_URL"),
        ("MERCHANT_ALERT_URL", "MERCHANT_ALERT_URLS"),
        ("MERCHANT_BILLING_SECONDS", "MERCHANT_BILL_SECONDS"),
        ("SIGNER_URI", "SIGNER_URL"),
        ("SIGNER_KNID", "SIGNER_KIND"),
        ("MERCHANTDATABASE_URL", "MERCHANT_DATABASE_URL"),
        ("PAY_PROFLE", "PAY_PROFILE"),
    ],
)
def test_a_near_miss_is_matched_with_its_setting(name, meant):
    (stray,) = misspellings.find({name: "a secret"})
    assert stray == (f"{name} is not a setting; did you mean {meant}?", meant)


@pytest.mark.parametrize(
    "name",
    [
        *("PATH", "DATABASE_URL", "PAYPAL_API_URL", "MERCHANT_ID", "MERCHANT_COLOUR_OF_MONEY"),
        *("SIGNER_METRICS_TOKEN", "SIGNER_KEYSTORE_PASSWORD", "EVM_PRIVATE_KEY"),
        # Kubernetes sets these for services named `merchant` and `signer`.
        *("MERCHANT_PORT", "MERCHANT_SERVICE_HOST", "MERCHANT_SERVICE_PORT", "SIGNER_PORT"),
        *("MERCHANT_PORT_8000_TCP", "SIGNER_SERVICE_HOST", "SIGNER_SERVICE_PORT"),
    ],
)
def test_another_program_s_variable_is_not_taken_for_a_mistake(name):
    assert [stray for stray in misspellings.find({name: "1"}) if stray.meant] == []


def test_a_proxy_in_the_env_file_is_said_to_have_no_effect(monkeypatch):
    for name in ("HTTPS_PROXY", "https_proxy"):
        monkeypatch.delenv(name, raising=False)
    (stray,) = misspellings.find({"HTTPS_PROXY": "http://127.0.0.1:3128"})
    assert "has no effect in an env file" in stray.problem


def test_a_start_warns_and_doctor_fails(cli):
    Path(".env").write_text("MERCHANT_DATABSE_URL=postgresql://me:hunter2@127.0.0.1/billing\n")
    hint = "did you mean MERCHANT_DATABASE_URL?"
    started, examined = cli("alerts", "list"), cli("doctor", "--json", code=1)
    failed = [each for each in json.loads(examined.stdout)["checks"] if each["status"] == "failed"]
    assert (hint in started.stderr, any(hint in each["detail"] for each in failed)) == (True, True)
    assert "hunter2" not in started.output + examined.output
