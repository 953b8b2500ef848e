"""Receiving the gateway's callbacks in the merchant's place."""

import threading
from pathlib import Path

from flask import Flask, request

from merchant.gateway.profile import Profile
from merchant.gateway.signatures import Verifier
from merchant.ops.testnet.transcript import Transcript
from merchant.settings import Settings
from paycycle import xpay

MAX_BYTES = 256 * 1024
# Under a path that the proxy opens to customers' browsers.
RETURN_PATH = "/subscribed/testnet"


class Listener:
    """Verified bodies are kept on disk, so that a later run reads them with a corrected profile."""

    def __init__(
        self, settings: Settings, profile: Profile, transcript: Transcript, file: Path
    ) -> None:
        self.refusal: str | None = None
        self._verifier, self._transcript, self._file = Verifier(settings, profile), transcript, file
        self._lock = threading.Lock()
        self.app = Flask(__name__, static_folder=None)
        self.app.config["MAX_CONTENT_LENGTH"] = MAX_BYTES
        self.app.post("/<path:path>")(self._receive)
        self.app.get("/<path:path>")(self._welcome_back)

    def bodies(self) -> list[bytes]:
        with self._lock:
            return self._file.read_bytes().splitlines() if self._file.exists() else []

    def _welcome_back(self, path: str) -> tuple[str, int]:
        if not f"/{path}".endswith(RETURN_PATH):
            return "The testnet walk is running in the merchant's place.", 404
        return "The gateway has sent you back. The walk carries on in your terminal.", 200

    def _receive(self, path: str) -> tuple[str, int]:
        body, answer = request.get_data(), ("success", 200)
        if proof := self._verifier.answer_to_probe(request.headers, body):
            return proof, 200
        try:
            self._verifier.verify(request.headers, body)
        except xpay.SignatureError as error:
            line = self._verifier.correction(request.headers, body)
            hint = f"it would verify with {line}" if line else "see [callback_signature]"
            self.refusal, answer = f"{error}; {hint}", ("refused", 401)
        else:
            line = self._transcript.redact(b" ".join(body.splitlines()).decode(errors="replace"))
            with self._lock, self._file.open("a", encoding="utf-8") as file:
                file.write(line + "\n")
        received = self._transcript.message(dict(request.headers), body)
        answered = {"status": answer[1], "body": answer[0]}
        self._transcript.add("callback", f"POST /{path}", received, answered)
        return answer
