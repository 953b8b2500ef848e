import json
import time

import pytest

from paycycle import xpay
from tests.tools import VECTORS

CASES = json.loads((VECTORS / "x-pay-sign.json").read_text(encoding="utf-8"))["cases"]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_signature_equals_the_vendor_s(case):
    parts = case["secret"], case["timestamp"], case["method"], case["path"], case["body"].encode()
    assert xpay.sign(*parts) == case["signature"]


def headers(age=0):
    timestamp = str(int(time.time()) - age)
    signature = xpay.sign("secret", timestamp, "POST", "/path", b"body")
    return {"X-PAY-TIMESTAMP": timestamp, "X-PAY-SIGN": signature}


@pytest.mark.parametrize(
    ("age", "change", "body", "cause"),
    [
        (0, {"X-PAY-SIGN": ""}, b"body", "are required"),
        (0, {"X-PAY-SIGN": "é"}, b"body", "does not match"),
        (0, {"X-PAY-TIMESTAMP": "9" * 5000}, b"body", "not a time"),
        (0, {"X-PAY-TIMESTAMP": "²"}, b"body", "not a time"),
        (0, {}, b"body ", "does not match"),
        (120, {}, b"body", "more than 60 s"),
        (-120, {}, b"body", "more than 60 s"),
    ],
    ids=["unsigned", "not ASCII", "huge time", "odd digit", "altered", "stale", "from the future"],
)
def test_refusal_names_its_cause(age, change, body, cause):
    xpay.verify("secret", headers(), "POST", "/path", b"body", tolerance=60)
    with pytest.raises(xpay.SignatureError, match=cause):
        xpay.verify("secret", headers(age) | change, "POST", "/path", body, tolerance=60)
