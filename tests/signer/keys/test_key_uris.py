"""A chain's `key`, as people write it."""

from pathlib import Path

import pytest

from paycycle.config import ConfigError
from signer import config
from signer.addresses import EVM
from signer.key_uris import KmsUri, TokenUri
from signer.keys import Keyring, address_of
from tests.signer.rig import write_config

ID = "1234abcd-12ab-34cd-56ef-1234567890ab"
ARN = "arn:aws:kms:us-east-2:111122223333"
KEY = "pkcs11:object=evm?module-path=/lib/p.so"


def load(**options):
    table = {"family": "evm", "rpc_urls": "http://127.0.0.1:1", "network_id": 1, "function": "f"}
    table |= {"contract": EVM.show(bytes(20)), **options}
    Path("etc").mkdir(exist_ok=True)
    return config.load(write_config(Path("etc/signer.toml"), {139: table})).chains[139]


def test_a_token_uri_is_decoded_and_its_paths_start_at_the_file():
    uri = " PKCS11:model=PKCS%2315;token=Caf%C3%A9 1;\n id=%00%ff;object=a%3Bb;type=private;"
    etc = Path("etc").absolute()
    assert load(key=uri + "?module-path=lib/p.so&pin-source=file:pin").key == TokenUri(
        etc / "lib/p.so", {"token": "Café 1", "model": "PKCS#15"}, "a;b", b"\0\xff", etc / "pin"
    )
    assert load(key="pkcs11:id=1?module-path=libp.so").key.module == Path("libp.so")


@pytest.mark.parametrize("source", ["/a/pin", "file:/a/pin", "file:///a/pin"])
def test_a_pin_file_is_a_path_or_a_file_uri(source):
    assert load(key=f"{KEY}&pin-source={source}").key.pin_file == Path("/a/pin")


@pytest.mark.parametrize(
    ("name", "region"),
    [
        (ID, None),
        ("mrk-" + ID.replace("-", ""), None),
        ("alias/team/billing_1", None),
        (f"{ARN}:key/{ID}", "us-east-2"),
        (f"{ARN}:alias/billing", "us-east-2"),
        (f"arn:aws-us-gov:kms:us-gov-west-1:111122223333:key/{ID}", "us-gov-west-1"),
    ],
)
def test_a_kms_key_has_any_of_the_names_that_aws_takes(name, region):
    for prefix in ("awskms:", "awskms:///"):
        assert load(key=prefix + name).key == KmsUri(name, region)


@pytest.mark.parametrize(
    ("key", "problem"),
    [
        ("5ec2e7" * 10 + "5ec2", "must start with pkcs11: or awskms:"),
        (7, "must start with"),
        ("awskms:5ec2e7", "alias/NAME"),
        (f"{KEY}&pin-value=5ec2e7", "must not hold the PIN"),
        ("pkcs11:object=a;pin-value=5ec2e7?module-path=/p.so", "must not hold the PIN"),
        (f"{KEY}&5ec2e7", "after the ? it takes only"),
        ("pkcs11:object=a;module-path=/p.so", "before the ? it takes only"),
        (f"{KEY}&pin-source=|/bin/5ec2e7", "no program is run"),
        ("pkcs11:object=a", "needs ?module-path="),
        ("pkcs11:token=a?module-path=/p.so", "needs object= or id="),
        ("pkcs11:object=a;object=b?module-path=/p.so", "gives object twice"),
        ("pkcs11:object=100%?module-path=/p.so", "%25"),
        ("pkcs11:object=%ff?module-path=/p.so", "printable UTF-8"),
        (f"{KEY}%00", "printable UTF-8"),
        ("pkcs11:object=a;type=cert?module-path=/p.so", "type must be private"),
        pytest.param(KEY + "o" * 5000, "longer than the limit", id="long"),
    ],
)
def test_a_bad_key_is_refused_without_being_quoted(key, problem):
    with pytest.raises(ConfigError) as caught:
        load(key=key)
    assert problem in str(caught.value)
    assert "5ec2e7" not in str(caught.value)


def test_a_chain_has_one_key():
    with pytest.raises(ConfigError, match="key and keystore are both set"):
        load(key=KEY, keystore="a.json")


def test_key_address_also_guards_a_key_from_the_environment():
    secret = b"k" * 32
    keyring = Keyring({"EVM_PRIVATE_KEY": f'{{"139": "{secret.hex()}"}}'}, None)
    assert keyring.key(139, load(key_address=address_of(secret).hex())) == secret
    with pytest.raises(ConfigError, match=f"but the key's is {EVM.show(address_of(secret))}"):
        keyring.key(139, load(key_address=EVM.show(bytes(20))))


@pytest.mark.parametrize(("key", "extra"), [(KEY, "pkcs11"), (f"awskms:{ID}", "awskms")])
def test_a_missing_extra_is_named(monkeypatch, key, extra):
    monkeypatch.setattr("signer.keys.keyring.find_spec", lambda name: None)
    with pytest.raises(ConfigError, match=rf"pip install 'paycycle\[{extra}\]'"):
        Keyring({}, None).key(139, load(key=key, key_address=EVM.show(bytes(20))))
