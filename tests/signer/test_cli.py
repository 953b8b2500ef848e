import json
from pathlib import Path

import pytest
from eth_account import Account

from contracts_abi.bytecode import IMPLEMENTATION_SLOTS
from paycycle.config import ConfigError
from sandbox.chains import Wallet
from signer import config
from signer.addresses import EVM, TRON
from signer.keys import Keyring
from tests.signer.anvil import deploy
from tests.signer.commands import doctor, run
from tests.signer.proxy import HANG_UP
from tests.signer.rig import user_hash, write_config

WALLET = Wallet("operator")
PASSWORD = {"SIGNER_KEYSTORE_PASSWORD": "correct horse"}


@pytest.fixture(autouse=True)
def _cheap_keystores(monkeypatch):
    encrypt = Account.encrypt
    monkeypatch.setattr(Account, "encrypt", lambda *args: encrypt(*args, iterations=2))


@pytest.mark.parametrize(("family", "form"), [("evm", EVM), ("tvm", TRON)])
def test_a_new_key_is_encrypted_private_and_never_overwritten(family, form):
    done = run(f"keys new --family {family} --out keys/a.json", PASSWORD)
    saved = Path("keys/a.json").read_text()
    account = Account.from_key(Account.decrypt(saved, "correct horse"))
    assert done.output == form.show(EVM.parse(account.address)) + "\n"
    assert bytes(account.key).hex() not in saved
    assert Path("keys/a.json").stat().st_mode & 0o077 == 0
    assert run("keys list keys/a.json").output.split() == [done.output.strip(), "keys/a.json"]

    assert "exists" in run(f"keys new --family {family} --out keys/a.json", PASSWORD).stderr
    assert Path("keys/a.json").read_text() == saved


def test_an_imported_key_opens_with_its_password_from_a_file_or_the_environment():
    Path("password").write_bytes(b"\xef\xbb\xbfcorrect horse\r\n")
    command = "keys import --family tvm --out etc/tron.json --password-file password"
    assert run(command, text=f"0x{WALLET.key.hex()}\r\n").output.strip() == TRON.show(
        WALLET.address
    )

    table = {"family": "tvm", "rpc_urls": "http://127.0.0.1:1", "network_id": 1, "function": "f"}
    table |= {"contract": TRON.show(bytes(20)), "keystore": "tron.json"}
    chain = config.load(write_config(Path("etc/signer.toml"), {136: table})).chains[136]
    for env in (PASSWORD, {"SIGNER_KEYSTORE_PASSWORD_FILE": "password"}):
        assert Keyring(env, None).key(136, chain) == WALLET.key
    with pytest.raises(ConfigError, match="password is wrong"):
        Keyring({"SIGNER_KEYSTORE_PASSWORD": "wrong"}, None).key(136, chain)
    assert TRON.show(WALLET.address) in run("keys list --config etc/signer.toml").output


def open_keystore(password):
    Path("password").write_bytes(password)
    chain = config.EvmConfig.model_construct(keystore=Path("a.json"))
    return Keyring({}, Path("password")).key(139, chain)


@pytest.mark.parametrize(
    "saved", ["a ho\u0308rse\n", "a\xa0hörse", " a hörse \r\n  \r\n", "\na hörse"], ids=ascii
)
def test_what_an_editor_does_to_a_password_file_makes_no_other_password(saved):
    Path("password").write_bytes(saved.encode())
    run("keys import --family evm --out a.json --password-file password", text=WALLET.key.hex())
    assert Account.decrypt(Path("a.json").read_text(), "a hörse") == WALLET.key
    assert open_keystore(saved.encode("utf-16")) == WALLET.key


def test_another_programs_keystore_opens_with_a_password_that_ends_in_a_space():
    Path("a.json").write_text(json.dumps(Account.encrypt(WALLET.key, "horse ")))
    assert open_keystore(b"horse \n") == WALLET.key


@pytest.mark.parametrize(
    ("saved", "problem"),
    [
        ("hörse".encode("cp1252"), "not UTF-8"),
        (b"horse\0", "control character"),
        (b"# the password\nhorse\n", "has 2 lines"),
        (b" \n", "is empty"),
    ],
)
def test_no_key_is_locked_with_a_password_that_may_have_been_misread(saved, problem):
    Path("password").write_bytes(saved)
    done = run("keys new --family evm --out a.json --password-file password")
    assert (done.exit_code, problem in done.stderr, "rse" in done.stderr) == (1, True, False)
    Path(".env").write_bytes("SIGNER_KEYSTORE_PASSWORD=hörse".encode("cp1252"))
    assert "PASSWORD holds bytes" in run("keys new --family evm --out a.json").stderr
    assert not Path("a.json").exists()


def test_a_key_is_imported_from_the_vendors_file_and_a_bad_one_is_not_echoed():
    Path("vendor.env").write_text(f'EVM_PRIVATE_KEY={{"139":"{WALLET.key.hex()}"}}')
    command = "keys import --family evm --out a.json"
    assert "--password-file" in run(command, text=WALLET.key.hex()).stderr
    bad = run(command, PASSWORD, WALLET.key.hex()[:-1])
    assert (bad.exit_code, WALLET.key.hex()[:8] in bad.output) == (1, False)
    done = run(f"{command} --chain 139 --env-file vendor.env", PASSWORD)
    assert done.output.strip() == EVM.show(WALLET.address)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-8-sig"])
def test_a_key_on_standard_input_may_come_from_a_windows_file(encoding):
    saved = f"{WALLET.key.hex()}\r\n".encode(encoding)
    done = run("keys import --family evm --out a.json", PASSWORD, saved)
    assert done.output.strip() == EVM.show(WALLET.address)


def test_status_and_abandon(evm):
    rig = evm().start()
    rig.proxy.rules["eth_sendRawTransaction"] = lambda call: call.error("intrinsic gas too low")
    rig.bill([1], "stuck-one")
    for source in (f"--url {rig.url}", "--config signer.toml"):
        shown = run(f"status {source}", rig.env()).output
        for expected in (rig.address, "open batches 1", "stuck-one", "intrinsic gas too low"):
            assert expected in shown
    assert "balance      100 ETH\n" in shown

    assert "no batch" in run(f"abandon other --url {rig.url}", rig.env()).stderr
    assert run(f"abandon stuck-one --url {rig.url}", rig.env()).exit_code == 0
    rig.rounds("eth_sendRawTransaction")
    rig.proxy.rules.clear()
    assert rig.final("stuck-one")["state"] == "dropped"
    [chain] = json.loads(run(f"status --json --url {rig.url}", rig.env()).stdout)["chains"]
    assert chain["feesTotal"] == rig.batch("stuck-one")["feePaid"]

    rig.stop()
    assert "no signer answers" in run(f"status --url {rig.url}", rig.env()).stderr


def test_doctor_passes_a_right_configuration_and_sends_nothing(either):
    rig = either()
    earlier = rig.billing.charge(rig.biller, [(1, user_hash(1)), (2, user_hash(2))])
    checks = doctor(rig, f"--tx {earlier.upper()}")
    assert all(text.startswith("ok") for text in checks.values())
    assert "2 item(s) to the same bytes" in checks["tx encoding"]
    assert doctor(rig)["transaction"].startswith("not checked")
    assert (rig.sent(), list(Path().glob("signer.db*"))) == ([], [])


def test_doctor_learns_the_contract_and_selector_from_an_earlier_transaction(either):
    rig = either()
    earlier = rig.billing.charge(rig.biller, [(1, user_hash(1))])
    contract, token = map(rig.chain.format, (rig.billing.address, rig.billing.token))
    rig.biller = Wallet("a stranger")
    checks = doctor(rig, f"--tx {earlier}", contract=token, function="bill(uint256[],bytes32[])")
    assert f'set contract = "{contract}"' in checks["tx contract"]
    assert checks["tx encoding"].startswith("failed: its selector is 0x0fc86f40")
    assert checks["selector"].startswith(("failed", "not checked"))
    assert checks["balance"].startswith("failed")
    assert checks["call"].startswith("warning")
    assert rig.address in checks["tx sender"]
    assert doctor(rig, f"--tx {'00' * 32}")["transaction"].startswith("failed")

    # As in a sample: no contract, a keystore that was never made, and another chain unfinished.
    path = rig.configure(contract="", keystore="keys/absent.json")
    assert "contract is not set; `paycycle" in run("serve --config signer.toml", rig.env()).stderr
    path.write_text(path.read_text() + '\n[chains.1]\nrpc_urls = [""]\n')
    said = run(
        f"doctor --config signer.toml --chain {rig.chain_id} --tx {earlier}", rig.env()
    ).output
    assert f'set contract = "{contract}"' in said
    assert "_PRIVATE_KEY, delete the keystore line" in said


def test_doctor_checks_each_url_and_goes_on_without_a_key(evm):
    rig = evm()
    dead, foreign = rig.new_proxy(), rig.new_proxy()
    dead.rules["*"] = lambda call: HANG_UP
    foreign.rules["eth_chainId"] = lambda call: call.result("0x1")
    rig.env = dict
    checks = doctor(rig, rpc_urls=[dead.url, foreign.url, rig.proxy.url], contract="0x" + "77" * 20)
    assert checks["rpc 1"].startswith("failed: connection failed")
    assert checks["rpc 2"].startswith("failed: is on network 1")
    assert checks["rpc 3"].startswith("ok")
    assert "EVM_PRIVATE_KEY" in checks["key"]
    assert checks["balance"].startswith("not checked")
    assert checks["contract"].startswith("failed: no code")


def test_doctor_looks_behind_a_proxy_contract(evm):
    rig = evm()
    target = rig.billing.address.hex()

    def selector(*code):
        return doctor(rig, contract=EVM.show(deploy(rig, *code)))["selector"]

    clone = f"363d3d373d3d3d363d73{target}5af43d82803e903d91602b57fd5bf3"
    assert selector(clone).startswith("ok")
    assert selector("60f400").startswith("failed")  # that f4 is data, not DELEGATECALL
    assert selector("5f5f5f5f5f5af4").startswith("not checked")
    store = f"73{target}7f{IMPLEMENTATION_SLOTS[0]:064x}55"
    assert f"{EVM.show(rig.billing.address)}, behind the proxy" in selector("5f5f5f5f5f5af4", store)


@pytest.mark.parametrize(
    ("env", "problem"),
    [
        ({}, "SIGNER_SECRET is not set"),
        ({"SIGNER_SECRET": "tiny"}, "SIGNER_SECRET: String should have at least 16"),
        (dict.fromkeys(["SIGNER_SECRET", "SIGNER_METRICS_TOKEN"], "s" * 32), "must differ"),
        ({"SIGNER_SECRET": "s" * 32}, "cannot read signer.toml"),
    ],
)
def test_serve_names_a_bad_setting_in_one_line(env, problem):
    done = run("serve --config signer.toml", env)
    assert (done.exit_code, done.stderr.count("\n"), problem in done.stderr) == (1, 1, True)
    assert not any(value in done.stderr for value in env.values())


def test_doctor_names_every_missing_value_at_once():
    unfinished = {"rpc_urls": [""], "network_id": 1, "contract": "", "function": "f"}
    tables = {139: {"family": "evm", "keystore": "evm.json"}, 136: {"family": "tvm"}}
    write_config(Path("signer.toml"), {name: each | unfinished for name, each in tables.items()})
    done = run("doctor --config signer.toml")
    assert done.exit_code == 1
    assert done.stderr.count("url: is not set") == done.stderr.count("contract is not set") == 2
    for missing in ("SIGNER_SECRET", "no keystore evm.json", "chain 136 has no key"):
        assert missing in done.stderr


def test_a_keystore_that_cannot_be_written_leaves_no_file(monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    done = run("keys new --family evm --out a.json", PASSWORD)
    assert (done.exit_code, "No space" in done.stderr, Path("a.json").exists()) == (1, True, False)
