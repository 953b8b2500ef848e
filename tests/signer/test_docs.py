"""The signer's pages name everything that an operator can set, run or be told."""

import re
from dataclasses import fields
from pathlib import Path

import click
import pytest

from contracts_abi.events import EventNames
from signer import config
from signer.alerts import Kind
from signer.api import create_app
from signer.batches import Result, State
from signer.cli import main
from signer.settings import Settings
from signer.status import Metrics
from tests.tools import ROOT, commands

PAGE = "".join(
    (ROOT / f"docs/signer{topic}.md").read_text() for topic in ("", "-config", "-alerts", "-api")
)


def rows(heading):
    """Maps each name in the first column of a section's tables to its row."""
    section = re.search(rf"^#+ {heading}\n(.*?)(?=^#|\Z)", PAGE, re.MULTILINE | re.DOTALL)[1]
    tables = re.findall(r"^\|---.*\n((?:\|.*\n)+)", section, re.MULTILINE)
    return {
        name: row
        for row in "".join(tables).splitlines()
        for name in re.findall("`(.+?)`", row.split("|")[1])
    }


SHARED = set(config.ChainConfig.model_fields)


@pytest.mark.parametrize(
    ("heading", "names"),
    [
        ("Configuration", {each.name for each in fields(config.Config)}),
        ("Every chain", SHARED),
        ("EVM only", set(config.EvmConfig.model_fields) - SHARED),
        ("TRON only", set(config.TronConfig.model_fields) - SHARED),
        ("Another contract", {each.name for each in fields(EventNames)}),
        ("Alerts", set(Kind)),
        ("Commands", {name for name, _ in commands(main)}),
    ],
)
def test_a_table_lists_exactly_what_exists(heading, names):
    assert set(rows(heading)) == names


def test_the_defaults_are_the_real_ones():
    for model, heading in ((config.EvmConfig, "EVM only"), (config.TronConfig, "TRON only")):
        for name, row in (rows("Every chain") | rows(heading)).items():
            field = model.model_fields[name]
            if not field.is_required() and field.default is not None:
                assert str(field.default).lower() in row.split("|")[2].split(), name


def test_every_option_is_listed_with_its_command():
    for name, command in commands(main):
        options = {each.opts[0] for each in command.params if isinstance(each, click.Option)}
        assert set(re.findall("--[a-z-]+", rows("Commands")[name].split("|")[2])) == options


def test_every_setting_in_the_source_is_listed():
    source = "".join(path.read_text() for path in (ROOT / "signer").rglob("*.py"))
    assert set(re.findall(r'"(SIGNER_\w+|\w+_PRIVATE_KEY)"', source)) == set(rows("Settings"))


def test_every_route_state_and_metric_is_listed():
    app = create_app(Settings(SIGNER_SECRET="s" * 32), None, {}, 0)
    routes = {
        f"{method} {re.sub('<any.*>', family, rule.rule)}".replace("<request_id>", "{requestId}")
        .replace("<int:chain_id>", "{chainId}")
        .replace("<tx_hash>", "{hash}")
        for rule in app.url_map.iter_rules()
        for method in rule.methods - {"HEAD", "OPTIONS"}
        for family in ("EVM", "TVM")
    }
    assert set(rows("Routes")) == routes
    assert set(State) <= set(rows("The batch"))
    assert all(f"`{result}`" in PAGE for result in Result)
    listed = {name.removesuffix("_total") for name in rows("Metrics")}
    assert listed == {metric.name for metric in Metrics([]).collect()}


def test_the_sample_configuration_loads():
    Path("signer.toml").write_text(re.search("```toml\n(.*?)```", PAGE, re.DOTALL)[1])
    assert list(config.load(Path("signer.toml")).chains) == [139, 136]
