"""Replies that real nodes gave, and how a new reply is compared with one of them."""

import json
import os
import re
from pathlib import Path

from scripts.real_nodes import environment

FOLDER = Path(__file__).with_name("recorded")
# These differ from one chain to the next, or between the EVM's gas and TRON's energy.
VARYING = re.compile(
    r"number|time|expiration|balance$|^fee$|energy_(fee|usage|used|required)|used$|window_size"
    r"|^(free_)?net_usage$",
    re.IGNORECASE,
)
EXACT = {"receipt.net_usage", "receipt.net_fee"}
IN_TEXT = {
    r"\b[0-9a-f]{16,}\b": "<hex>",
    r"\bT[1-9A-Za-z]{33}\b": "<address>",
    r"'\w+' operation": "<instruction> operation",
    r"\[-?\d+\]": "[<number>]",
}


def load(name):
    return json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8"))["replies"]


def save_if_asked(name, node, replies):
    if os.environ.get(environment.RECORD):
        lines = ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in replies.items())
        text = f'{{"node": {json.dumps(node)}, "replies": {{\n{lines}\n}}}}\n'
        (FOLDER / f"{name}.json").write_text(text, encoding="utf-8")


def outline(value, path=""):
    """Each leaf of a reply by its path, with what varies from run to run blanked out."""
    if isinstance(value, dict) and "chainParameter" in value:
        value = {"parameter": {each["key"]: each.get("value") for each in value["chainParameter"]}}
    if not value or not isinstance(value, dict | list):
        return {path: _blanked(value, path)}
    parts = value.items() if isinstance(value, dict) else enumerate(value)
    return {
        leaf: blanked
        for key, each in parts
        for leaf, blanked in outline(each, f"{path}.{key}".lstrip(".")).items()
    }


def _blanked(value, path):
    parent, _, key = path.rpartition(".")
    if type(value) is int and not parent.endswith("parameter"):
        exact = path.endswith(tuple(EXACT)) or not VARYING.search(key)
        return value if exact or not value else "<number>"
    if not isinstance(value, str):
        return value
    if value.startswith('{"'):
        return outline(json.loads(value))
    if value.startswith("0x"):
        return value if key == "data" and parent.endswith("error") else "<0x>"
    if re.fullmatch(r"([0-9a-f]{2})+", value):
        if key in ("message", "resMessage"):
            return "in hex: " + _blanked(bytes.fromhex(value).decode(), path)
        return value if key == "operations" else f"<{len(value) // 2} bytes>"
    for pattern, blank in IN_TEXT.items():
        value = re.sub(pattern, blank, value)
    return value
