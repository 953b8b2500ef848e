"""From a chain's configuration to its key."""

from collections.abc import Mapping
from contextlib import closing
from importlib.util import find_spec
from pathlib import Path

from paycycle.config import ConfigError
from signer.config import KEY_TIMEOUT_SECONDS, ChainConfig
from signer.key_uris import KeyUri, TokenUri
from signer.keys import local
from signer.keys.pins import Pins
from signer.keys.remote import KeyService, Listed, RemoteKey
from signer.keys.signing import KeyTrouble, address_of
from signer.keys.token import Token

_AWS_SECRETS = ("AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")


class Keyring:
    """Finds each chain's key, asking for a password or PIN once and only if a key needs it."""

    def __init__(self, env: Mapping[str, str], password_file: Path | None) -> None:
        self._env = env
        self._password_file = password_file
        self._password: str | None = None
        self._opened: dict[Path, bytes] = {}
        self._pins = Pins(env)
        self.secrets = [env[name] for name in _AWS_SECRETS if name in env]

    def key(self, chain_id: int, config: ChainConfig) -> bytes | RemoteKey:
        """A key service is not asked yet, so one that is down keeps no signer from starting."""
        if config.key:
            return self._remote(chain_id, config, config.key)
        if config.keystore:
            local.require_keystore(self._env, chain_id, config)
            key = self._open(config.keystore)
        else:
            key = local.key_from_env(self._env, config.key_variable, chain_id)
        self.secrets += [key.hex(), key.hex().upper()]
        require_address(chain_id, config, address_of(key))
        return key

    def public_keys(self, uri: KeyUri, timeout: float = KEY_TIMEOUT_SECONDS) -> list[Listed]:
        try:
            with closing(self._service(uri, timeout)) as service:
                return service.public_keys()
        except KeyTrouble as trouble:
            raise ConfigError(str(trouble)) from None

    def address(self, chain_id: int, config: ChainConfig) -> bytes:
        """What the key itself says, whatever `key_address` does. Needs no password."""
        if config.keystore:
            local.require_keystore(self._env, chain_id, config)
            return local.stated_address(config.keystore)
        if config.key is None:
            return address_of(local.key_from_env(self._env, config.key_variable, chain_id))
        first, *others = self.public_keys(config.key, config.key_timeout_seconds)
        if others:
            raise ConfigError(f"several keys match {config.key}; add id= to key")
        return first.address

    def create(self, uri: TokenUri, key: bytes | None) -> bytes:
        """Put that key in a token, or have it make one. Returns the address, once it has signed."""
        token = self._token(uri, KEY_TIMEOUT_SECONDS)
        self._pins.require(uri)
        try:
            with closing(token):
                if key:
                    token.store(key)
                address = address_of(key) if key else token.generate()
                if fault := RemoteKey(token, address).check():
                    raise ConfigError(f"the key is in the token, but {fault}")
        except KeyTrouble as trouble:
            raise ConfigError(str(trouble)) from None
        return address

    def _remote(self, chain_id: int, config: ChainConfig, uri: KeyUri) -> RemoteKey:
        if config.key_address is None:
            problem = f"[chains.{chain_id}]: key_address is not set"
            try:
                address = config.form.show(self.address(chain_id, config))
            except ConfigError as error:
                raise ConfigError(f"{problem}, and {error}") from None
            raise ConfigError(f'{problem}; for {uri}, add key_address = "{address}"')
        service = self._service(uri, config.key_timeout_seconds)
        if isinstance(uri, TokenUri):
            self._pins.require(uri)
        return RemoteKey(service, config.form.parse(config.key_address))

    def _service(self, uri: KeyUri, timeout: float) -> KeyService:
        if isinstance(uri, TokenUri):
            return self._token(uri, timeout)
        _require_extra("awskms", "boto3")
        from signer.keys.kms import Kms

        return Kms(uri, self._env, timeout)

    def _token(self, uri: TokenUri, timeout: float) -> Token:
        _require_extra("pkcs11", "pkcs11")
        return Token(uri, self._env, self._pins, timeout)

    def _open(self, path: Path) -> bytes:
        if path not in self._opened:
            document = local.read_keystore(path)
            if self._password is None:
                self._password = local.read_password(self._env, self._password_file)
                self.secrets.append(self._password)
            self._opened[path] = local.decrypt(path, document, self._password)
        return self._opened[path]


def require_address(chain_id: int, config: ChainConfig, address: bytes) -> None:
    if config.key_address not in (None, found := config.form.show(address)):
        raise ConfigError(
            f"[chains.{chain_id}]: key_address is {config.key_address}, but the key's is {found}"
        )


def _require_extra(extra: str, module: str) -> None:
    if find_spec(module) is None:
        raise ConfigError(f"a key at {extra}: needs {module}; run: pip install 'paycycle[{extra}]'")
