"""The public interface of the code that is installed, as lists of plain lines.

A release keeps its promise if every line of the release before is still among its own.
"""

import inspect
import re
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name
from typing import get_args

import click

from merchant.gateway.profile import DEFAULTS
from merchant.rules.account import EventType
from merchant.rules.alerts import AlertKind
from merchant.settings import Settings
from paycycle.config import read_toml
from signer import alerts, config
from tests.tools import commands

PROGRAMS = {
    "paycycle-merchant": "merchant.cli:main",
    "paycycle-signer": "signer.cli:main",
    "paycycle-sandbox": "sandbox.cli:main",
    "scripts/testnet": "scripts.testnet_walk.__main__:main",
    "scripts/chaos": "scripts.chaos_run.cli:main",
    "scripts/bench": "scripts.benchmarks.__main__:main",
}
# What the docs offer to Python programs, with the members that they name. "*" is every method.
PYTHON = {
    "merchant.app:create_app": "",
    "sandbox.chains:Billing": "*",
    "sandbox.chains:Wallet": "key address",
    "sandbox.chains:EvmChain": "rpc format keep_time url",
    "sandbox.chains:TronChain": "node format keep_time url",
    "sandbox.chains:evm_chain": "",
    "sandbox.chains:run_anvil": "",
    "sandbox.chains:tron_chain": "",
    "sandbox.chains.tron_node:TronNode": (
        "hold release produce evict fork time_out_next energy_price"
    ),
    "sandbox.gateway.callbacks:Courier": "hook hold release",
    "sandbox.gateway.core:Gateway": "callbacks lagging",
    "sandbox.gateway.payers:approve_many": "",
    "sandbox.service:Service": "kill stop start restart run",
    "sandbox.shop:Books": "agree",
    "sandbox.shop:Shop": "*",
    "sandbox.stack:Stack": (
        "advance clock evm tron networks gateway gateway_url watcher merchant merchants api_token"
        " directory signer vendor_signer"
    ),
    "sandbox.vendor_signer:VendorSigner": "hides_hash",
}
CONSTRUCTED_BY_USERS = ("Shop", "Stack", "Wallet")


def of(world):
    metrics = world.app.test_client().get("/metrics", headers=_bearer(world)).text
    surface = {
        "routes": _routes(world.app),
        "events": get_args(EventType),
        "commands": _commands(),
        "merchant settings": _merchant_settings(),
        "signer settings": _signer_settings(),
        "profile": _profile(),
        "merchant metrics": metric_lines(metrics),
        "merchant alerts": map(str, AlertKind),
        "signer alerts": map(str, alerts.Kind),
        "python": _python(),
    }
    return {name: sorted(set(lines)) for name, lines in surface.items()}


def metric_lines(text):
    """Each metric with its type, and with the names of its labels."""
    types = re.findall(r"^# TYPE (\w+ \w+)$", text, re.M)
    samples = re.findall(r"^(\w+)\{(.*)\} ", text, re.M)
    return {
        *types,
        *(f"{name} by {label}" for name, all in samples for label in re.findall(r'(\w+)="', all)),
    }


def _bearer(world):
    return {"Authorization": f"Bearer {world.env['MERCHANT_API_TOKEN']}"}


def _routes(app):
    for rule in app.url_map.iter_rules():
        for method in rule.methods - {"HEAD", "OPTIONS"}:
            yield f"{method} {re.sub('<[^>]*>', '{}', rule.rule)}"


def _commands():
    for program, entry in PROGRAMS.items():
        main = resolve_name(entry)
        for name, command in [("", main), *(commands(main) if hasattr(main, "commands") else ())]:
            line = f"{program} {name}".strip()
            yield line
            arguments = [each for each in command.params if isinstance(each, click.Argument)]
            for each in command.params:
                names = (
                    [f"argument {arguments.index(each) + 1}"] if each in arguments else each.opts
                )
                for option in (*names, *each.secondary_opts):
                    yield f"{line} {option}"
                    for choice in getattr(each.type, "choices", ()):
                        yield f"{line} {option} {choice}"
            yield f"{line} requires {[each.name for each in command.params if each.required]}"


def _merchant_settings():
    fields = {name.upper(): field for name, field in Settings.model_fields.items()}
    yield f"requires {sorted(name for name, field in fields.items() if field.is_required())}"
    for name, field in fields.items():
        yield name
        if isinstance(field.default, str | int | float):
            yield f"{name} defaults to {field.default}"


def _signer_settings():
    for path in Path(import_module("signer").__file__).parent.rglob("*.py"):
        yield from re.findall(r'"((?:SIGNER|EVM|TVM)_[A-Z_]+)"', path.read_text("utf-8"))
    for family, model in (("evm", config.EvmConfig), ("tvm", config.TronConfig)):
        fields = model.model_fields
        yield from (f"{family} {name}" for name in fields)
        yield f"{family} requires {sorted(name for name in fields if fields[name].is_required())}"


def _profile():
    for table, values in read_toml(DEFAULTS).items():
        yield from (f"{table}.{name} = {value!r}" for name, value in values.items())


def _python():
    for name, members in PYTHON.items():
        thing = resolve_name(name)
        if not inspect.isclass(thing) or thing.__name__ in CONSTRUCTED_BY_USERS:
            yield from _signature(name, thing)
        if members == "*":
            members = " ".join(each for each in vars(thing) if not each.startswith("_"))
        for member in members.split():
            if inspect.isroutine(value := getattr(thing, member, None)) and callable(value):
                yield from _signature(f"{name}.{member}", value)
            elif hasattr(thing, member) or re.search(
                rf"self\.{member}\b", inspect.getsource(thing)
            ):
                yield f"{name}.{member}"


def _signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    named = [
        each for each in parameters if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
    ]
    yield f"{name} requires {[each.name for each in named if each.default is each.empty]}"
    for position, each in enumerate(named):
        yield f"{name} takes {each.name}"
        if each.kind is not each.KEYWORD_ONLY:
            yield f"{name} takes {each.name} at position {position}"


def api_lines(document):
    """An OpenAPI document's operations, with each field that they take or give, and its values."""
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            name = f"{method.upper()} {path}"
            yield f"{name} is {operation['operationId']}"
            for each in operation["parameters"]:
                yield from _fields(document, each["schema"], f"{name} ?{each['name']}")
            if body := operation.get("requestBody"):
                schema = _resolved(document, _schema(body))
                yield f"{name} requires {sorted(schema.get('required', []))}"
                yield from _fields(document, schema, f"{name} body")
            for status, reply in operation["responses"].items():
                yield from _fields(document, _schema(reply), f"{name} {status}")


def _schema(message):
    return message["content"]["application/json"]["schema"]


def _resolved(document, schema):
    if "$ref" in schema:
        return document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
    return schema


def _fields(document, schema, name):
    schema = _resolved(document, schema)
    yield name
    if "type" in schema:
        yield f"{name}: {schema['type']}"
    for value in schema.get("enum", ()):
        yield f"{name} = {value}"
    for each in schema.get("anyOf") or schema.get("oneOf", ()):
        yield from _fields(document, each, name)
    if "items" in schema:
        yield from _fields(document, schema["items"], f"{name}[]")
    for field, each in schema.get("properties", {}).items():
        yield from _fields(document, each, f"{name}.{field}")
