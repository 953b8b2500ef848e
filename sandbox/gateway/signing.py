"""The gateway's side of X-PAY. Written apart from the merchant's, so that each checks the other."""

import hashlib
import hmac
import re
import time
from base64 import b64encode
from dataclasses import dataclass

from werkzeug.datastructures import Headers

TOLERANCE_SECONDS = 60


@dataclass(frozen=True)
class Credentials:
    key: str
    secret: str

    def signature(self, timestamp: str, method: str, target: str, body: bytes) -> str:
        mac = hmac.new(self.secret.encode(), digestmod=hashlib.sha256)
        for part in (timestamp.encode(), method.encode(), target.encode(), body):
            mac.update(part)
        return b64encode(mac.digest()).decode()

    def headers(self, method: str, target: str, body: bytes) -> dict[str, str]:
        timestamp = str(int(time.time()))
        return {
            "X-PAY-KEY": self.key,
            "X-PAY-TIMESTAMP": timestamp,
            "X-PAY-SIGN": self.signature(timestamp, method, target, body),
        }

    def objection(self, headers: Headers, method: str, target: str, body: bytes) -> str | None:
        """Why a request must be refused, if it must."""
        timestamp = headers.get("X-PAY-TIMESTAMP", "")
        if headers.get("X-PAY-KEY") != self.key:
            return "unknown X-PAY-KEY"
        if not re.fullmatch(r"[0-9]{1,12}", timestamp):
            return "X-PAY-TIMESTAMP must be in Unix seconds"
        if abs(time.time() - int(timestamp)) > TOLERANCE_SECONDS:
            return f"X-PAY-TIMESTAMP is more than {TOLERANCE_SECONDS} s off"
        expected = self.signature(timestamp, method, target, body)
        if not hmac.compare_digest(headers.get("X-PAY-SIGN", "").encode(), expected.encode()):
            return "wrong X-PAY-SIGN"
        return None
