"""SoftHSM and moto, each able to take over a rig's key."""

import base64
import io
import json
import threading
from contextlib import closing, contextmanager, suppress
from unittest.mock import patch

import psutil
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, utils
from werkzeug import Request, Response

from paycycle.serving import Server
from sandbox.softhsm import TOOL, SoftToken
from signer import key_uris
from signer.keys.pins import Pins
from signer.keys.token import Token
from tests.tools import require

REGION, ACCOUNT = "eu-west-1", "123456789012"


def hand_over(rig, service):
    name = rig.biller.address.hex()
    service.add(name, rig.biller.key)
    rig.key_options = {"key": service.uri(name), "key_address": rig.address}
    rig.key_settings = dict(service.settings)
    return rig


class SoftHsm(SoftToken):
    def __init__(self, folder):
        require(TOOL)
        super().__init__(folder)

    def add(self, name, key):
        """Without starting the whole command."""
        uri = key_uris.parse(self.uri(name))
        with closing(Token(uri, self.settings, Pins(self.settings), 60)) as token:
            token.store(key)

    @contextmanager
    def away(self):
        """With every session lost."""
        with unplugged(self.files):
            for process in token_processes():
                process.kill()
            yield


@contextmanager
def unplugged(files):
    moved = files.rename(files.with_name("away"))
    files.mkdir()
    yield
    moved.replace(files)


def token_processes():
    """Those that a signer in this process has started."""
    found = []
    for child in psutil.Process().children():
        with suppress(psutil.NoSuchProcess):
            found += [child] if any("token_process" in word for word in child.cmdline()) else []
    return found


class MotoKms:
    """`rule` may delay a request, or answer it with AWS's code for an error."""

    def __init__(self, stack):
        from moto.kms.models import kms_backends
        from moto.kms.utils import ECDSAPrivateKey
        from moto.server import create_backend_app

        self.rule, self.requests = None, []
        self._moto, self._current = create_backend_app("kms"), threading.local()
        self.backend = kms_backends[ACCOUNT][REGION]
        stack.callback(kms_backends.reset)
        stack.enter_context(patch.object(ECDSAPrivateKey, "sign", self._signer()))
        self.settings = {
            "AWS_ENDPOINT_URL_KMS": stack.enter_context(Server(self._app)).url,
            "AWS_REGION": REGION,
            "AWS_ACCESS_KEY_ID": "testing",
            "AWS_SECRET_ACCESS_KEY": "a-dummy-secret-key",
            "AWS_SESSION_TOKEN": "a-dummy-session-token",
        }

    def uri(self, name):
        return f"awskms:alias/{name}"

    def add(self, name, key=None, spec="ECC_SECG_P256K1"):
        made = self.backend.create_key(None, "SIGN_VERIFY", spec, "", None)
        self.backend.create_alias(made.id, f"alias/{name}")
        if key:
            made.private_key.private_key = ec.derive_private_key(
                int.from_bytes(key), ec.SECP256K1()
            )
        return made

    @contextmanager
    def away(self):
        self.rule = lambda body: "KeyUnavailableException"
        yield
        self.rule = None

    def _signer(self):
        """moto hashes every message. AWS skips that step if MessageType is DIGEST."""

        def sign(key, message, algorithm):
            is_digest = self._current.body.get("MessageType") == "DIGEST"
            hashing = utils.Prehashed(hashes.SHA256()) if is_digest else hashes.SHA256()
            return key.private_key.sign(message, ec.ECDSA(hashing))

        return sign

    def _app(self, environ, start_response):
        request = Request(environ)
        environ["wsgi.input"] = io.BytesIO(request.get_data())
        body = self._current.body = json.loads(request.get_data())
        self.requests.append((request.headers["X-Amz-Target"].partition(".")[2], body))
        if code := self.rule and self.rule(body):
            # AWS quotes the request's headers when it rejects their signature.
            error = {"__type": code, "message": f"The request was {request.headers}"}
            return Response(json.dumps(error), 400)(environ, start_response)
        return self._moto(environ, start_response)


def digest_of(body):
    return base64.b64decode(body["Message"])
