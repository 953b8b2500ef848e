"""The docs name every setting, command, alert and assumption, and nothing that does not exist."""

import re

import click
import pytest

import merchant.cli
import sandbox.cli
import signer.cli
from merchant.gateway.profile import DEFAULTS
from merchant.rules.alerts import AlertKind
from merchant.settings import Settings
from scripts.real_nodes.__main__ import main as real_nodes
from tests.tools import ROOT, commands

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PROGRAMS = {"merchant": merchant.cli.main, "signer": signer.cli.main, "sandbox": sandbox.cli.main}


def read(path):
    return path.read_text(encoding="utf-8")


def prose(path):
    return re.sub(r"^```.*?^```", "", read(path), flags=re.M | re.S)


def section(page, heading):
    """Up to the next heading of the same level."""
    text = prose(ROOT / "docs" / page).partition(f"\n## {heading}\n")[2]
    assert text, f"{page} has no section {heading!r}"
    return text.partition("\n## ")[0]


def rows(text):
    """The cells of every table row that starts with code."""
    lines = re.findall(r"^\| (`.*) \|$", text, re.M)
    return [[cell.strip() for cell in line.split("|")] for line in lines if "…`" not in line[:25]]


def code_in(text):
    return set(re.findall(r"`([^`]+)`", text))


def options(command):
    return {name for each in command.params for name in each.opts if name.startswith("--")}


def options_in(text):
    return set(re.findall(r"`(--[a-z-]+)", text))


def test_reference_has_the_merchant_s_settings_with_their_defaults():
    documented = {
        name.strip("`"): default.strip("`")
        for name, default, _ in rows(section("reference.md", "The merchant's settings"))
    }
    assert set(documented) == {name.upper() for name in Settings.model_fields}
    for name, field in Settings.model_fields.items():
        assert (documented[name.upper()] == "required") == field.is_required(), name
        if isinstance(field.default, str | int | float):
            assert documented[name.upper()] == str(field.default), name


def test_reference_has_the_merchant_s_commands_with_their_options():
    documented = {
        re.sub(r" [A-Z[].*", "", name.strip("`")): options_in(given) | {"--env-file"}
        for name, given, _ in rows(section("reference.md", "The merchant's commands"))
    }
    assert documented == {name: options(each) for name, each in commands(merchant.cli.main)}


@pytest.mark.parametrize("program", ["signer", "sandbox"])
def test_other_programs_commands_are_listed_and_their_pages_have_the_options(program):
    found = dict(commands(PROGRAMS[program]))
    listed = rows(section("reference.md", f"The {program}"))
    assert {name for row in listed for name in code_in(row[0])} == set(found)
    every_option = {option for command in found.values() for option in options(command)}
    assert options_in(section(f"{program}.md", "Commands")) == every_option


def test_walk_s_page_has_its_options():
    assert options_in(section("testnet.md", "Options")) == options(
        PROGRAMS["merchant"].commands["testnet"]
    )


def test_real_nodes_has_the_options_of_its_script():
    listed = "".join(row[0] for row in rows(prose(ROOT / "docs/real-nodes.md")))
    assert options_in(listed) == options(real_nodes)


def test_runbook_has_an_entry_for_each_alert():
    entries = re.findall(r"^### (\S+)$", section("runbook.md", "The merchant's alerts"), re.M)
    assert sorted(entries) == sorted(AlertKind)


def test_assumptions_are_exactly_the_profile_keys_that_are_not_confirmed():
    assumed, table, whole_table = set(), "", False
    for line in read(DEFAULTS).splitlines():
        confirmed = line.endswith("# confirmed")
        if heading := re.match(r"\[(\w+)\]", line):
            table, whole_table = heading[1], confirmed
        elif (key := re.match(r"(\w+) =", line)) and not (confirmed or whole_table):
            assumed.add(f"{table}.{key[1]}")
    listed = section("assumptions.md", "The built-in profile")
    cells = re.findall(r"^\|[^|]+\|([^|]+)\|", listed, re.M)
    assert code_in(" ".join(cells)) == assumed


def test_every_command_that_is_named_anywhere_exists():
    sources = [
        path
        for package in (*PROGRAMS, "scripts")
        for suffix in ("py", "html", "in", "toml")
        for path in ROOT.glob(f"{package}/**/*.{suffix}")
    ]
    mention = r"(?:^|`|<code>|/|#\s+)paycycle-(merchant|signer|sandbox) ([a-z][a-z-]*)( [a-z-]+)?"
    seen = 0
    for path in [*PAGES, *sources]:
        for program, first, second in re.findall(mention, read(path), re.M):
            command = PROGRAMS[program].commands.get(first)
            if isinstance(command, click.Group) and second:
                command = command.commands.get(second.strip())
            assert command, f"{path} names `paycycle-{program} {first}{second}`"
            seen += 1
    assert seen > 20


def anchors(path):
    headings = re.findall(r"^#+ (.+)$", prose(path), re.M)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \[.*?\]\((docs/[\w-]+\.md)\)", read(ROOT / "README.md"), re.M)
    assert sorted(ROOT / each for each in listed) == PAGES[1:]
