"""`keys`, `doctor`, `status` and `serve`, with a key service."""

import json
from contextlib import contextmanager
from pathlib import Path

import pkcs11
import pytest
from pkcs11 import Attribute, KeyType, ObjectClass
from pkcs11.util.ec import encode_named_curve_parameters

from sandbox.chains import Wallet
from sandbox.shop import Shop
from sandbox.stack import Stack
from signer.addresses import EVM, TRON
from tests.signer.commands import doctor, run
from tests.signer.key_services import hand_over, unplugged
from tests.tools import require, wait_until

WALLET = Wallet("operator")


@contextmanager
def session(softhsm, monkeypatch):
    monkeypatch.setenv("SOFTHSM2_CONF", softhsm.settings["SOFTHSM2_CONF"])
    token = pkcs11.lib(str(softhsm.module)).get_token(token_label=softhsm.label)
    try:
        with token.open(rw=True, user_pin=softhsm.pin) as opened:
            yield opened
    finally:
        pkcs11.lib(str(softhsm.module)).finalize()


def test_keys_are_made_and_imported_unextractable_and_listed_without_the_pin(softhsm, monkeypatch):
    Path(".env").write_text("\n".join(map("=".join, softhsm.settings.items())))
    made = run(f"keys new --family tvm --key {softhsm.uri('a')}").output.strip()
    imported = run(f"keys import --family evm --key {softhsm.uri('b')}", text=WALLET.key.hex())
    assert imported.output.strip() == EVM.show(WALLET.address)
    again = run(f"keys new --family tvm --key {softhsm.uri('a')}")
    assert (again.exit_code, "exists already" in again.stderr) == (1, True)

    Path(".env").write_text(f"SOFTHSM2_CONF={softhsm.settings['SOFTHSM2_CONF']}")
    assert run(f"keys list {softhsm.uri('')}").output.split() == [
        *(EVM.show(TRON.parse(made)), made, "a"),
        *(EVM.show(WALLET.address), TRON.show(WALLET.address), "b"),
    ]
    with session(softhsm, monkeypatch) as opened:
        for label in "ab":
            key = opened.get_key(ObjectClass.PRIVATE_KEY, label=label)
            assert (key[Attribute.SENSITIVE], key[Attribute.EXTRACTABLE]) == (True, False)
            assert key[Attribute.NEVER_EXTRACTABLE] == (label == "a")
            with pytest.raises(pkcs11.AttributeSensitive):
                key[Attribute.VALUE]


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ("", "either --out"),
        ("--out a.json --key awskms:alias/a", "either --out"),
        ("--key awskms:alias/a", "aws kms create-key"),
        ("--key pkcs11:token=a?module-path=/p.so", "needs object="),
        ("--key pkcs11:object=a?module-path=/p.so", "needs its PIN"),
        ("--key pkcs11:object=a?pin-value=5ec2e7", "must not hold the PIN"),
    ],
)
def test_keys_new_says_what_it_lacks(options, problem):
    done = run(f"keys new --family evm {options}")
    assert (bool(done.exit_code), problem in done.stderr) == (True, True)
    assert "5ec2e7" not in done.stderr


def test_a_chains_key_is_listed_and_compared_with_key_address(service, either):
    rig = hand_over(either(), service)
    rig.configure()
    done = run("keys list --config signer.toml", rig.env())
    assert (done.exit_code, done.output.split()[:2]) == (0, [str(rig.chain_id), rig.address])
    rig.configure(key_address=rig.chain.format(WALLET.address))
    done = run("keys list --config signer.toml", rig.env())
    assert (done.exit_code, f"but the key's is {rig.address}" in done.stderr) == (1, True)


def test_doctor_signs_a_test_digest_and_status_reports_the_key(service, evm):
    rig = hand_over(evm(), service)
    assert doctor(rig)["signature"].startswith("ok: ")
    wrong = doctor(rig, key_address=EVM.show(WALLET.address))
    assert wrong["signature"].startswith("failed: a signature from")
    with service.away():
        found = doctor(rig)
        [status] = json.loads(run("status --config signer.toml --json", rig.env()).stdout)["chains"]
    assert found["signature"] == f"failed: {status['error']}"
    assert found["contract"].startswith("ok: ")
    assert rig.sent() == []


def test_without_key_address_the_line_to_add_is_given(service, evm):
    rig = hand_over(evm(), service)
    del rig.key_options["key_address"]
    line = f'add key_address = "{rig.address}"'
    assert doctor(rig)["key"].endswith(line)
    assert line in run("serve --config signer.toml", rig.env()).stderr


def test_doctor_judges_keys_that_other_tools_put_in_the_token(softhsm, evm, monkeypatch):
    rig = hand_over(evm(), softhsm)
    with session(softhsm, monkeypatch) as opened:
        opened.create_object(
            {
                Attribute.CLASS: ObjectClass.PRIVATE_KEY,
                Attribute.KEY_TYPE: KeyType.EC,
                Attribute.EC_PARAMS: encode_named_curve_parameters("secp256k1"),
                Attribute.VALUE: rig.biller.key,
                Attribute.ID: b"\x01",
                Attribute.TOKEN: True,
            }
        )
        curve = {Attribute.EC_PARAMS: encode_named_curve_parameters("secp256r1")}
        parameters = opened.create_domain_parameters(KeyType.EC, curve, local=True)
        parameters.generate_keypair(label="p256", store=True)
    by_id = softhsm.uri("").replace("object=", "id=%01")
    assert "can be copied out of the token" in doctor(rig, key=by_id)["signature"]
    assert "not a secp256k1 key" in doctor(rig, key=softhsm.uri("p256"))["signature"]


def test_the_merchant_bills_through_a_token_that_was_away_at_first():
    require("softhsm2-util")
    with Stack(mode="unguarded", softhsm=True) as stack:
        shop, token = Shop(stack), stack.softhsm_token
        assert "PRIVATE_KEY" not in stack.signer.env_file.read_text()
        with unplugged(token.files):
            stack.signer.restart()
            for family in stack.networks:
                shop.subscribe(shop.create_plan(family, "9.99"), family)
            wait_until(lambda: stack.signer.log.read_text().count("request refused") >= 2)
            assert "no such token" in stack.signer.log.read_text()
        wait_until(lambda: "key_unavailable" not in stack.signer.run("status").stdout)
        stack.advance(3600)  # past the merchant's wait before its next try
        shop.settle()
        for family in stack.networks:
            assert (shop.books(family).agree, shop.books(family).payments) == (True, 1)
        assert {each["status"] for each in shop.list_all("/subscriptions")} == {"active"}
        assert token.pin not in stack.signer.log.read_text() + stack.merchant.log.read_text()
