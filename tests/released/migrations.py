"""A fingerprint of each migration's code, for the merchant and for the signer's journal."""

import ast
import hashlib
import inspect

from merchant.storage.migrate import MIGRATIONS
from signer import schema


def fingerprints():
    sources = {
        f"merchant {path.stem}": path.read_text("utf-8")
        for path in sorted(MIGRATIONS.glob("versions/[0-9]*.py"))
    }
    module = inspect.getsource(schema)
    for node in ast.parse(module).body:
        if isinstance(node, ast.FunctionDef) and node.name in schema.KNOWN:
            sources[f"signer {node.name}"] = ast.get_source_segment(module, node)
    return {name: hashlib.sha256(source.encode()).hexdigest() for name, source in sources.items()}
