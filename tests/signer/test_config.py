import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from contracts_abi import reference
from paycycle.config import ConfigError, read_env
from signer import config
from signer.daemon import open_lane
from signer.journal import Journal
from signer.keys import key_from_env
from tests.signer.rig import write_config

KEY = "4c" * 32
TABLE = {
    "family": "evm",
    "rpc_urls": ["http://127.0.0.1:8545/hunter2-credential"],
    "network_id": 31337,
    "contract": "0x5FbDB2315678afecb367f032d93F642f64180aa3",
    "function": reference.CHARGE,
}


def load(name=139, **changes):
    loaded = config.load(write_config(Path("signer.toml"), {name: TABLE | changes}))
    with closing(Journal(None)) as journal, open_lane(loaded, 139, bytes.fromhex(KEY), journal):
        return loaded


@pytest.mark.parametrize(
    ("changes", "problem"),
    [
        ({"name": "ethereum"}, "numeric chainId"),
        ({"family": "solana"}, "family must be"),
        ({"batchsize": 5}, "batchsize is not a known setting"),
        ({"permission_id": 2}, "permission_id is not a known setting"),
        ({"batch_size": 0}, "batch_size"),
        ({"rpc_urls": []}, "rpc_urls"),
        ({"rpc_urls": ["wss://hunter2"]}, "rpc_urls.0.url: must be an http"),
        ({"rpc_urls": ["http://a:hunter2/"]}, "rpc_urls.0.url: must be an http"),
        ({"rpc_urls": [{"url": "http://a", "headers": {"k": "hunter2\nx"}}]}, "printable"),
        ({"contract": TABLE["contract"].replace("Fb", "fb")}, "contract: .* checksum"),
        ({"family": "tvm", "contract": "TD5gsCwxykWsLN9aPrq2TAfNjByuZKYp4F"}, "checksum"),
        ({"token": "TD5gsCwxykWsLN9aPrq2TAfNjByuZKYp4E"}, "token: not an EVM address"),
        ({"function": "transfer(address,uint256)"}, r"chains.139.*\$subscriptionIds"),
        ({"events": {"charged": "Paid"}}, "no event Paid"),
        ({"events": {"chargd": "Paid"}}, "events.chargd"),
        ({"abi": "signer.toml"}, "not valid JSON, at line 1"),
        ({"min_tip_gwei": 300}, "above max_fee_gwei"),
        ({"daily_fee_budget": "1,5"}, "daily_fee_budget"),
    ],
)
def test_a_bad_key_is_named_in_one_line_without_its_value(changes, problem):
    with pytest.raises(ConfigError, match=problem) as caught:
        load(**changes)
    assert "hunter2" not in str(caught.value)
    assert "\n" not in str(caught.value)


def test_paths_are_relative_to_the_file_and_amounts_are_exact(tmp_path):
    Path("etc").mkdir()
    table = TABLE | {"abi": "abi.json", "keystore": "/keys/a.json", "daily_fee_budget": 0.07}
    loaded = config.load(write_config(Path("etc/signer.toml"), {139: table}, journal="j.db"))
    chain = loaded.chains[139]
    assert (loaded.journal, chain.abi) == (tmp_path / "etc/j.db", tmp_path / "etc/abi.json")
    assert chain.keystore == Path("/keys/a.json")
    assert chain.units(chain.daily_fee_budget) == 70_000_000_000_000_000


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_reads_like_a_clean_one(encoding):
    clean, path = load(), Path("signer.toml")
    path.write_bytes(f"# café\n{path.read_text()}".replace("\n", "\r\n").encode(encoding))
    assert config.load(path) == clean


ABI = reference.load("Billing").abi
TRON_ABI = {"entrys": [entry | {"type": entry["type"].title()} for entry in ABI]}
ABI_FILES = {
    "bare": ABI,
    "Hardhat": {"abi": ABI},
    "Foundry, large": {"abi": ABI, "ast": "x" * (2 << 20), "metadata": {"output": {"abi": ABI}}},
    "Etherscan getabi": {"result": json.dumps(ABI)},
    "Etherscan getsourcecode": {"result": [{"SourceCode": "", "ABI": json.dumps(ABI)}]},
    "TRON getcontract": {"abi": TRON_ABI},
    "TRON getcontractinfo": {"smart_contract": {"abi": TRON_ABI}, "runtimecode": "00"},
    "solc metadata": {"compiler": {}, "output": {"abi": ABI}},
    "solc combined": {"contracts": {"a.sol:Billing": {"abi": ABI}}},
    "solc standard": {"contracts": {"a.sol": {"Billing": {"abi": ABI}}}},
}


@pytest.mark.parametrize("kind", ABI_FILES)
def test_an_abi_is_read_as_explorers_and_compilers_give_it(kind):
    Path("abi.json").write_text(json.dumps(ABI_FILES[kind]))
    assert config.read_abi(Path("abi.json")) == ABI


def test_a_tron_abi_may_leave_out_names_and_empty_lists():
    fields = [{"name": "id", "type": "uint256"}, {"type": "address"}]
    entries = [{"type": "Event", "name": "Paid", "inputs": fields}, {"type": "Error", "name": "No"}]
    Path("abi.json").write_text(json.dumps({"entrys": entries}))
    events = {"charged": "Paid", "failed": "", "id_field": "id", "hash_field": ""}
    assert load(abi="abi.json", events=events).chains[139].events.charged == "Paid"


@pytest.mark.parametrize(
    ("document", "problem"),
    [
        ({"result": [{"ABI": "Contract source code not verified"}]}, "has not verified"),
        ({"bytecode": "00"}, "is not an ABI"),
        ({"contracts": {"A": {"abi": ABI}, "B": {"abi": ABI}}}, "holds 2 ABIs"),
    ],
)
def test_a_file_with_no_single_abi_is_never_read_as_empty(document, problem):
    Path("abi.json").write_text(json.dumps(document))
    with pytest.raises(ConfigError, match=problem):
        load(abi="abi.json")


@pytest.mark.parametrize("given", ["0xaa36a7", " 0XAA36A7 ", "11155111", 11155111])
def test_a_known_network_gets_its_name_and_coin_however_its_id_is_written(given):
    chain = load(network_id=given).chains[139]
    assert (chain.network.name, chain.coins(99_999_288_784 * 10**9)) == ("Sepolia", "99.9992 ETH")


def test_a_networks_habits_yield_to_the_configuration():
    assert load(network_id=137).chains[139].least_tip_gwei == 25
    chain = load(network_id=137, min_tip_gwei=0, coin="MATIC").chains[139]
    assert (chain.least_tip_gwei, chain.coins(10**18)) == (0, "1 MATIC")


@pytest.mark.parametrize(
    "line",
    [
        'EVM_PRIVATE_KEY={"139":"KEY"}',
        'EVM_PRIVATE_KEY={"1": "your key here", "139": "0xKEY", "1390": ""}',
        'export EVM_PRIVATE_KEY = \'{"139":"KEY"}\'  # owner',
        'EVM_PRIVATE_KEY="{"139":"KEY"}"',
        'EVM_PRIVATE_KEY="{\\"139\\":\\"KEY\\"}"',
        "EVM_PRIVATE_KEY={139:KEY}",
        'EVM_PRIVATE_KEY=\'{\n  "139": "KEY"\n}\'',
    ],
)
def test_the_vendors_env_file_works_as_it_is(line):
    line = line.replace("EVM_PRIVATE_KEY", "NAME").replace("KEY", KEY)
    text = f"MER_API_KEY=k\nTVM_PRIVATE_KEY={{}}\n{line}\nSERVER_PORT=9980\n"
    Path(".env").write_text(text.replace("NAME", "EVM_PRIVATE_KEY"), "utf-8-sig", newline="\r\n")
    assert key_from_env(read_env(), "EVM_PRIVATE_KEY", 139) == bytes.fromhex(KEY)


@pytest.mark.parametrize(
    ("value", "problem"),
    [
        (KEY, "must be a JSON map"),
        (f'{{"1": "{KEY}"}}', "no keys for chain 139"),
        (f'{{"139": "{KEY}0"}}', "not a private key"),
        (f'{{"139": "{"00" * 32}"}}', "not a private key"),
        (f'{{"139": "{KEY}", "139": "{"11" * 32}"}}', "2 keys for chain 139"),
    ],
)
def test_a_bad_key_map_is_refused_without_quoting_it(value, problem):
    with pytest.raises(ConfigError, match=problem) as caught:
        key_from_env({"EVM_PRIVATE_KEY": value}, "EVM_PRIVATE_KEY", 139)
    assert KEY[:8] not in str(caught.value)


def test_the_journal_syncs_every_commit_to_disk():
    # Only a power cut could show this from outside.
    with closing(Journal(Path("signer.db"))) as journal:
        assert journal._run("PRAGMA synchronous")[0][0] == 2  # FULL


def test_a_journal_from_a_later_release_or_of_another_kind_is_refused():
    path = Path("signer.db")
    Journal(path).close()
    Journal(path).close()
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("INSERT INTO _sqlite_migrations (migration_set, name) VALUES ('signer', 'next')")
    with pytest.raises(ConfigError, match="newer version"):
        Journal(path)
    path.write_text("not a database" * 100)
    with pytest.raises(ConfigError, match="cannot open the journal"):
        Journal(path)
