"""The files of `init` once filled in, files that set every key, and two wire profiles."""

import re
from pathlib import Path

import sandbox
from merchant.gateway.profile import DEFAULTS
from merchant.ops import scaffold
from tests.released import files, settings

EVM_ADDRESS, TRON_ADDRESS = "0x" + "11" * 20, "TBXSw8fM4jpQkGc6zZjsVABFpVN7UvXPdV"
MORE_SETTINGS = """
PAY_API_URL=http://127.0.0.1:7000/api/mer/
PAY_PAGE_URL=http://127.0.0.1:7000
PAY_PROFILE=profile.toml
export MERCHANT_PREVIOUS_SECRET_KEY='an earlier key, with a $ and a # in it'
MERCHANT_METRICS_TOKEN="a-token-that-only-reads-the-metrics"
MERCHANT_DATABASE_URL=postgres://paycycle:p%40ss@127.0.0.1/paycycle
MERCHANT_BILL_SECONDS=30
MERCHANT_RECONCILE_SECONDS=120
MERCHANT_SIGNER_TIMEOUT=20
MERCHANT_EVM_BATCH_SIZE=50
MERCHANT_TVM_BATCH_SIZE=5
MERCHANT_EXPLORERS='{"139": "https://explorer.example/tx/{hash}"}'
"""
EVERY_KEY = f"""journal = "data/journal.db"
poll_seconds = 1
repeat_guard_seconds = 600

[chains.139]
family = "evm"
rpc_urls = [
    "http://127.0.0.1:8545",
    {{ url = "http://127.0.0.1:8546", headers = {{ Authorization = "Bearer made-up" }} }},
]
rpc_timeout_seconds = 5
network_id = 1
contract = "{EVM_ADDRESS}"
function = "charge(uint256[],bytes32[])"
token = "{EVM_ADDRESS}"
spender = "{EVM_ADDRESS}"
keystore = "keys/evm.json"
batch_size = 40
confirmations = 20
daily_fee_budget = "0.25"
low_balance = "0.1"
stuck_after_seconds = 300
legacy_fees = true
min_tip_gwei = 1
max_fee_gwei = 80
bump_after_seconds = 45
base_gas = 90000
gas_per_item = 70000
max_gas = 8000000

[chains.136]
family = "tvm"
rpc_urls = "http://127.0.0.1:8090"
network_id = 0x2b6653dc
contract = "{TRON_ADDRESS}"
function = "charge(uint256[],bytes32[])"
keystore = "keys/tron.json"
batch_size = 15
confirmations = 19
daily_fee_budget = 1500
low_balance = 100
owner = "{TRON_ADDRESS}"
permission_id = 2
max_fee_limit = 500
energy_margin = 1.5
expiry_seconds = 90
max_rebuilds = 1
"""


def record(out):
    out /= "settings"
    scaffold.write(Path(".env"))
    merchant, signer = _filled(".env"), _filled("signer.env")
    config = Path("signer.toml").read_text()
    for url, address in (("8545", EVM_ADDRESS), ("8090", TRON_ADDRESS)):
        config = config.replace('[""]', f'["http://127.0.0.1:{url}"]', 1)
        config = config.replace('contract = ""', f'contract = "{address}"', 1)
    folders = {
        "init": (merchant, signer, config),
        "every-key": (merchant + MORE_SETTINGS, signer + "SIGNER_METRICS_TOKEN=read\n", EVERY_KEY),
    }
    for folder, texts in folders.items():
        for name, text in zip(("merchant-env", "signer-env", "signer.toml"), texts, strict=True):
            files.write(out / folder / name, text.encode())
        files.write_json(out / folder / "meaning.json", settings.meaning(out / folder))
    files.write(out / "default-profile.toml", DEFAULTS.read_bytes())
    second = Path(sandbox.__file__).with_name("second-dialect.toml")
    files.write(out / "second-profile.toml", second.read_bytes())


def _filled(name):
    """With the empty values set, and with secrets that nobody could take for real ones."""
    text = Path(name).read_text().replace("PUBLIC_URL=\n", "PUBLIC_URL=https://shop.example/pay\n")
    return re.sub(
        r"^(\w+)=(?:[0-9a-f]{24,})?$",
        lambda line: f"{line[1]}=made-up-value-of-{line[1].lower()}-for-tests",
        text,
        flags=re.M,
    )
