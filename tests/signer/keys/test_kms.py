"""The calls to AWS KMS, on moto."""

import json
import re
from contextlib import closing

import pytest

from paycycle.config import ConfigError
from sandbox.processes import free_port
from signer import key_uris
from signer.keys import Keyring, LocalKey, RemoteKey
from signer.keys.kms import Kms
from tests.peers import Peer
from tests.signer.key_services import digest_of
from tests.tools import ROOT

SECRET = b"k" * 32


@pytest.fixture
def key(kms):
    kms.add("billing", SECRET)
    with closing(open_key(kms.settings)) as opened:
        yield opened


def open_key(env, name="alias/billing"):
    return RemoteKey(Kms(key_uris.parse(f"awskms:{name}"), env, 60), LocalKey(SECRET).address)


def test_the_documented_policy_allows_the_calls_that_are_made_and_no_others(kms, key):
    key.sign(b"d" * 32)
    assert key.service.public_keys() == [("alias/billing", key.address)]
    page = (ROOT / "docs/keys.md").read_text()
    statements = json.loads(re.search("```json\n(.*?)```", page, re.DOTALL)[1])["Statement"]
    for statement, (action, body) in zip(statements, kms.requests, strict=True):
        assert statement["Action"] == f"kms:{action}"
        asked = {f"kms:{name}": body[name] for name in body.keys() - {"KeyId", "Message"}}
        assert statement.get("Condition", {}).get("StringEquals", {}) == asked
    assert digest_of(kms.requests[0][1]) == b"d" * 32


def test_an_arn_gives_the_region(kms):
    arn = kms.add("billing", SECRET).arn
    with closing(open_key(kms.settings | {"AWS_REGION": "us-east-1"}, arn)) as key:
        assert key.check() is None


def test_one_throttled_call_is_repeated(kms, key):
    kms.rule = lambda body: len(kms.requests) == 1 and "ThrottlingException"
    assert (key.check(), len(kms.requests)) == (None, 2)


@pytest.mark.parametrize(
    ("code", "remedy"),
    [
        ("ThrottlingException", "quota"),
        ("AccessDeniedException", "key policy"),
        ("InvalidSignatureException", "credentials"),
        ("KMSInternalException", ""),
    ],
)
def test_a_refusal_is_named_without_aws_s_message(kms, key, code, remedy):
    kms.rule = lambda body: code
    trouble = key.check()
    assert trouble.cause == f"the AWS KMS key alias/billing cannot be used ({code})"
    assert remedy in (trouble.remedy or "")
    kms.rule = None
    assert key.check() is None


def test_a_key_that_is_disabled_works_again_once_enabled(kms, key):
    [key_id] = kms.backend.keys
    kms.backend.disable_key(key_id)
    assert "enable the key" in str(key.check())
    kms.backend.enable_key(key_id)
    assert key.check() is None


def test_credentials_that_come_later_are_found(kms, tmp_path, monkeypatch):
    kms.add("billing", SECRET)
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    env = {name: kms.settings[name] for name in ("AWS_ENDPOINT_URL_KMS", "AWS_REGION")}
    with closing(open_key(env)) as key:
        assert "NoCredentialsError" in str(key.check())
        lines = "[default]\naws_access_key_id = testing\naws_secret_access_key = testing\n"
        (tmp_path / "credentials").write_text(lines)
        assert key.check() is None


def test_a_missing_region_and_a_dead_endpoint_are_named(kms):
    env = {name: value for name, value in kms.settings.items() if name != "AWS_REGION"}
    assert "set AWS_REGION" in str(open_key(env).check())
    dead = kms.settings | {"AWS_ENDPOINT_URL_KMS": f"http://127.0.0.1:{free_port()}"}
    assert "check the network" in str(open_key(dead).check())


def test_a_key_on_another_curve_is_refused(kms):
    kms.add("billing", spec="ECC_NIST_P256")
    with pytest.raises(ConfigError, match="not a secp256k1 key"):
        Keyring(kms.settings, None).public_keys(key_uris.parse(kms.uri("billing")))
    with closing(open_key(kms.settings)) as key:
        assert key.check().kind == "wrong_key"


def test_an_endpoint_on_loopback_is_not_reached_through_a_proxy(kms, key, monkeypatch):
    monkeypatch.delenv("NO_PROXY")
    monkeypatch.delenv("no_proxy")
    with Peer(lambda *_: None) as proxy:
        monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{proxy.port}")
        assert key.check() is None
