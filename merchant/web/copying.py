"""The one script that a page may run: the button that copies a link.

A page gets it, and a policy that allows it by its hash, only if it shows something to copy.
"""

import base64
import hashlib
from pathlib import Path

from flask import g
from markupsafe import Markup

_SCRIPT = (Path(__file__).with_name("templates") / "copy.js").read_text(encoding="utf-8")
_HASH = base64.b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()


def script() -> Markup:
    """Its tag the first time that a page asks, and nothing after that."""
    is_first, g.runs_script = "runs_script" not in g, True
    return Markup(f"<script>{_SCRIPT}</script>" if is_first else "")


def allowed_in(policy: str) -> str:
    return f"{policy}; script-src 'sha256-{_HASH}'" if "runs_script" in g else policy
