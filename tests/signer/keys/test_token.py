"""Sessions and PINs, on SoftHSM."""

import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from eth_keys.datatypes import Signature

from signer import key_uris
from signer.keys import CURVE_ORDER, KeyTrouble, LocalKey, RemoteKey, token
from signer.keys.pins import Pins
from tests.signer.key_services import token_processes
from tests.tools import wait_until

SECRET = b"k" * 32


@pytest.fixture
def open_key(softhsm):
    """Its keys share their PINs, as those of one signer do."""
    softhsm.add("evm", SECRET)
    pins = Pins(softhsm.settings)
    with ExitStack() as stack:

        def make(uri=None, timeout=60):
            parsed = key_uris.parse(uri or softhsm.uri("evm"))
            service = token.Token(parsed, softhsm.settings, pins, timeout)
            return stack.enter_context(closing(RemoteKey(service, LocalKey(SECRET).address)))

        yield make
    assert token_processes() == []


@pytest.fixture
def logins(monkeypatch):
    """The PINs that reach the token."""
    seen, ask = [], token._Process.ask

    def spy(self, timeout, name, *arguments):
        seen.extend(arguments[:1] if name == "open" else ())
        return ask(self, timeout, name, *arguments)

    monkeypatch.setattr(token._Process, "ask", spy)
    return seen


def test_every_signature_has_a_low_s_and_recovers_the_address(open_key):
    key = open_key()
    for number in range(200):  # about half come with a high s
        signature = key.sign(digest := number.to_bytes(32))
        signer = Signature(signature.packed()).recover_public_key_from_msg_hash(digest)
        assert signer.to_canonical_address() == key.address
        assert signature.s <= CURVE_ORDER // 2


def test_a_lost_session_is_replaced_without_a_failure(open_key, logins):
    key = open_key()
    key.sign(bytes(32))
    key.sign(bytes(32))
    [process] = token_processes()
    process.kill()
    key.sign(bytes(32))
    assert len(logins) == 2


def test_a_library_that_hangs_is_replaced_and_delays_no_other_key(open_key):
    hung, other = open_key(timeout=2), open_key()
    wait_until(lambda: hung.check() is None)
    [process] = token_processes()
    assert other.check() is None
    process.suspend()
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(hung.check)
        other.sign(bytes(32))
        assert "no answer in 2 s" in str(waiting.result())
    assert not process.is_running()
    wait_until(lambda: hung.check() is None)


def test_a_wrong_pin_is_tried_once_and_a_corrected_file_is_picked_up(softhsm, open_key, logins):
    Path("pin").write_text("wrong-5ec2e7\n")
    keys = [open_key(f"{softhsm.uri('evm')}&pin-source=pin") for _ in range(2)]
    with ThreadPoolExecutor() as pool:
        for _ in range(2):
            for trouble in pool.map(RemoteKey.check, keys):
                assert "refused the PIN" in str(trouble)
                assert "5ec2e7" not in str(trouble)
    assert logins == ["wrong-5ec2e7"]
    Path("pin").write_text(f" {softhsm.pin} \r\n", encoding="utf-16")
    assert [key.check() for key in keys] == [None, None]


def test_a_pin_file_loses_the_invisible_characters_that_copying_adds():
    Path("pin").write_text("\u200e1234\u200b \n", encoding="utf-8")
    uri, tried = key_uris.parse("pkcs11:object=a?module-path=/p.so&pin-source=pin"), []
    Pins({}).log_in(uri, "token", [], tried.append)
    assert tried == ["1234"]


@pytest.mark.parametrize(
    ("query", "env"), [("&pin-source=5ec2e7", {}), ("", {"SIGNER_PKCS11_PIN_FILE": "5ec2e7"})]
)
def test_a_pin_given_in_place_of_its_file_is_not_quoted(query, env):
    uri = key_uris.parse(f"pkcs11:object=a?module-path=/p.so{query}")
    with pytest.raises(KeyTrouble, match="names no file") as raised:
        Pins(env).log_in(uri, "token", [], pytest.fail)
    assert "5ec2e7" not in str(raised.value)


def test_a_typed_pin_is_not_tried_on_another_token_of_the_same_label(monkeypatch):
    typed, tried, pins = iter(["1111", "2222"]), [], Pins({})
    monkeypatch.setattr("sys.stdin.isatty", lambda: True)
    monkeypatch.setattr("click.prompt", lambda *_, **__: next(typed))
    for serial, name in ("1a", "1b", "2a"):
        uri = key_uris.parse(f"pkcs11:token=billing;serial={serial};object={name}?module-path=/p")
        pins.require(uri)
        pins.log_in(uri, serial, [], tried.append)
    assert tried == ["1111", "1111", "2222"]


@pytest.mark.parametrize(
    ("flag", "problem"), [("USER_PIN_LOCKED", "is locked"), ("USER_PIN_FINAL_TRY", "could lock it")]
)
def test_no_pin_is_tried_on_a_token_that_is_locked_or_about_to_be(flag, problem):
    uri, tried = key_uris.parse("pkcs11:object=a?module-path=/p.so"), []
    pins = Pins({"SIGNER_PKCS11_PIN": "1234"})
    with pytest.raises(KeyTrouble, match=problem):
        pins.log_in(uri, "token", [flag], tried.append)
    assert tried == []
    pins.log_in(uri, "token", ["USER_PIN_COUNT_LOW"], tried.append)
    assert tried == ["1234"]


def test_a_login_that_got_no_answer_is_repeated_only_if_it_did_not_count_as_wrong():
    uri, tried = key_uris.parse("pkcs11:object=a?module-path=/p.so"), []
    pins = Pins({"SIGNER_PKCS11_PIN": "1234"})

    def hang(pin):
        raise TimeoutError

    with pytest.raises(TimeoutError):
        pins.log_in(uri, "token", [], hang)
    with pytest.raises(KeyTrouble, match="could lock it"):
        pins.log_in(uri, "token", ["USER_PIN_COUNT_LOW"], tried.append)
    pins.log_in(uri, "token", [], tried.append)
    assert tried == ["1234"]


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ("token=billing", "token=other", "no such token"),
        ("token=billing", "token=billing;model=other", "no such token"),
        ("object=evm", "object=other", "no such key"),
        ("libsofthsm2", "missing", "check module-path"),
        (".so", ".so&pin-source=missing", "pin-source names no file"),
    ],
)
def test_a_mistake_in_the_uri_is_named(softhsm, open_key, old, new, problem):
    assert problem in str(open_key(softhsm.uri("evm").replace(old, new)).check())


def test_no_pin_is_tried_while_it_is_unclear_which_token_is_meant(softhsm, open_key, logins):
    unnamed = softhsm.uri("evm").replace("token=billing", "manufacturer=SoftHSM%20project")
    assert open_key(unnamed).check() is None
    command = "softhsm2-util --init-token --free --label second --pin 1234 --so-pin 5678"
    subprocess.run(command.split(), env=os.environ | softhsm.settings, check=True)
    assert "several tokens match" in str(open_key(unnamed).check())
    assert len(logins) == 1


def test_the_library_sees_no_secret_in_its_environment(open_key, softhsm, monkeypatch):
    monkeypatch.setenv("SIGNER_SECRET", "5ec2e7")
    monkeypatch.setenv("EVM_PRIVATE_KEY", "5ec2e7")
    assert open_key().check() is None
    [process] = token_processes()
    assert not {"5ec2e7", softhsm.pin} & {*process.environ().values(), *process.cmdline()}
