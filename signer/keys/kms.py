"""A key in AWS KMS. It needs `kms:Sign`, and `kms:GetPublicKey` to show its address."""

import logging
import os
import re
import threading
from collections.abc import Mapping
from concurrent.futures import Future, wait
from typing import Any
from urllib.parse import urlsplit

import boto3
from botocore.config import Config
from botocore.exceptions import ClientError
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat, load_der_public_key

from paycycle.outbound.environment import is_loopback
from signer.key_uris import KmsUri
from signer.keys.remote import Listed
from signer.keys.signing import KeyTrouble, address_of_point

ATTEMPTS = 2  # the library waits up to a second between them
_KEY_SPEC = "use a key with the spec ECC_SECG_P256K1 and the usage SIGN_VERIFY"
_CREDENTIALS = "check this host's AWS credentials, and its clock"
_NETWORK = "check the network, the region and any AWS_ENDPOINT_URL"
# By AWS's error code, or by the class of the library's error.
_REMEDIES = {
    "AccessDeniedException": "allow this host's role to use the key, in IAM and in its key policy",
    "DisabledException": "enable the key",
    "KMSInvalidStateException": "cancel the key's deletion or import its material, and enable it",
    "NotFoundException": "check key, the region and the account",
    "InvalidKeyUsageException": _KEY_SPEC,
    "UnsupportedOperationException": _KEY_SPEC,
    "ThrottlingException": "wait, or raise the account's quota of ECC requests",
    "NoRegionError": "set AWS_REGION, or name the key by its ARN",
    "NoCredentialsError": _CREDENTIALS,
    "PartialCredentialsError": _CREDENTIALS,
    "CredentialRetrievalError": _CREDENTIALS,
    "ProfileNotFound": _CREDENTIALS,
    "ExpiredTokenException": _CREDENTIALS,
    "InvalidSignatureException": _CREDENTIALS,
    "UnrecognizedClientException": _CREDENTIALS,
    "EndpointConnectionError": _NETWORK,
    "ConnectTimeoutError": _NETWORK,
    "ReadTimeoutError": _NETWORK,
    "ProxyConnectionError": "check HTTPS_PROXY and NO_PROXY",
    "SSLError": _NETWORK,
}


class Kms:
    def __init__(self, uri: KmsUri, env: Mapping[str, str], timeout: float) -> None:
        self.name = str(uri)
        self._key_id = uri.key_id
        self._region = uri.region or env.get("AWS_REGION")
        self._timeout = timeout
        self._client: Any = None
        # The library reads its many settings from the environment alone, not from our env file.
        os.environ.update({name: env[name] for name in env if name.startswith("AWS_")})
        logging.getLogger("botocore").setLevel(logging.CRITICAL)  # it may quote a credential

    def sign(self, digest: bytes) -> tuple[int, int]:
        # With DIGEST, KMS signs the 32 bytes as they are, whichever hash made them.
        reply = self._call(
            "sign", Message=digest, MessageType="DIGEST", SigningAlgorithm="ECDSA_SHA_256"
        )
        try:
            return decode_dss_signature(reply.get("Signature") or b"")
        except ValueError:
            raise KeyTrouble(f"{self.name} answered with no signature", _NETWORK) from None

    def public_keys(self) -> list[Listed]:
        reply = self._call("get_public_key")
        try:
            key = load_der_public_key(reply.get("PublicKey") or b"")
        except (ValueError, UnsupportedAlgorithm):
            key = None
        if not isinstance(key, ec.EllipticCurvePublicKey) or key.curve.name != "secp256k1":
            raise KeyTrouble(f"{self.name} is not a secp256k1 key", _KEY_SPEC)
        point = key.public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)
        return [Listed(self._key_id, address_of_point(point))]

    def can_be_exported(self) -> bool:
        return False

    def close(self) -> None:
        client, self._client = self._client, None
        if client:
            client.close()

    def _call(self, operation: str, **parameters: object) -> Any:
        """In a thread, since the library's timeouts cover neither DNS nor finding credentials."""
        reply: Future[Any] = Future()

        def ask() -> None:
            try:
                client = self._client = self._client or self._connect()
                reply.set_result(getattr(client, operation)(KeyId=self._key_id, **parameters))
            except Exception as error:
                reply.set_exception(error)

        threading.Thread(target=ask, daemon=True).start()
        if not wait([reply], self._timeout).done:
            raise KeyTrouble(f"{self.name} gave no answer in {self._timeout:g} s", _NETWORK)
        if (error := reply.exception()) is None:
            return reply.result()
        self.close()  # the next client looks for credentials afresh
        # Only its name, since AWS's message may quote the request, session token and all.
        code = type(error).__name__
        if isinstance(error, ClientError):
            stated = str(error.response.get("Error", {}).get("Code"))
            code = stated if re.fullmatch(r"[A-Za-z]{1,60}|[0-9]{3}", stated) else code
        raise KeyTrouble(f"{self.name} cannot be used ({code})", _REMEDIES.get(code))

    def _connect(self) -> Any:
        config = Config(
            connect_timeout=self._timeout,
            read_timeout=self._timeout,
            retries={"mode": "standard", "total_max_attempts": ATTEMPTS},
        )
        session = boto3.Session(region_name=self._region)
        client = session.client("kms", config=config)
        if is_loopback(urlsplit(client.meta.endpoint_url).hostname or ""):
            client.close()  # a proxy's loopback is not ours
            client = session.client("kms", config=config.merge(Config(proxies={})))
        return client
