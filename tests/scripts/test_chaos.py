import json
import math
import subprocess
import sys
import time
from dataclasses import replace

import pytest
from click.testing import CliRunner

from merchant.rules.ids import new_id
from sandbox.chains import Wallet
from sandbox.errors import SandboxError
from sandbox.processes import wait_for
from scripts.chaos_run import cli, outcome
from scripts.chaos_run.audit import Check, audit
from scripts.chaos_run.backend import made_at
from scripts.chaos_run.evidence import (
    Attempt,
    Books,
    Charge,
    DrySpell,
    Evidence,
    Moment,
    Payment,
    Stop,
)
from scripts.chaos_run.faults import Deck, Fault
from scripts.chaos_run.lies import Lie
from scripts.chaos_run.trial import Setup, Trial
from tests.released.files import RELEASES, unpack_code
from tests.tools import ROOT, require

PRICE = 5


def charge(period, tx_hash=None, block=None):
    """Period n starts at time and block 100 n, and its charge is claimed and mined 10 later."""
    return Charge(7, tx_hash or f"tx{period}", PRICE, block or 100 * period + 10, period)


def evidence(*charges, stops=(), dry=(), losses=(), **books):
    """Two periods of subscription 7, by default with books that match the chain."""
    faithful = Books(
        [Payment(7, each.tx_hash, each.amount) for each in charges],
        [Attempt(7, each.block - 1, each.tx_hash) for each in charges],
    )
    return Evidence([7], {1: 100, 2: 200}, stops, dry, charges, replace(faithful, **books), losses)


def stop(at, until=math.inf):
    return Stop(7, *(Moment(t, t if t == math.inf else t // 100, t) for t in (at, until)))


FIRST, SECOND = charge(1), charge(2)
PAID = [Payment(7, "tx1", PRICE), Payment(7, "tx2", PRICE)]
DECLINED = [Attempt(7, 205, declined=True)]
HELD = Attempt(7, 205, open=True, alerted=True)

CLEAN = {
    "paid each period": evidence(FIRST, SECOND),
    "stopped before the claim": evidence(FIRST, stops=[stop(205)]),
    "stopped in flight": evidence(FIRST, SECOND, stops=[stop(209.5)]),
    "claimed and stopped after the books were read": evidence(
        FIRST, SECOND, stops=[stop(209.5)], attempts=[], read_at=208
    ),
    "resumed and charged": evidence(FIRST, SECOND, stops=[stop(150, until=205)]),
    "dry and declined": evidence(FIRST, dry=[DrySpell(7, 2)], attempts=DECLINED),
    "held with an alert after a journal was lost": evidence(FIRST, losses=[206], attempts=[HELD]),
}
PLANTED = {
    "twice in a period, and booked": (
        evidence(FIRST, SECOND, charge(2, "again", 250)),
        Check.DOUBLE_CHARGE,
    ),
    "twice in a transaction": (evidence(FIRST, SECOND, SECOND), Check.DOUBLE_CHARGE),
    "claimed after a stop, and never mined": (
        evidence(FIRST, stops=[stop(205)], attempts=[Attempt(7, 205.001)]),
        Check.AFTER_STOP,
    ),
    "mined after a stop, with no claim to show": (
        evidence(FIRST, SECOND, stops=[stop(205)], attempts=[], read_at=206),
        Check.AFTER_STOP,
    ),
    "mined a period after a stop, however old the books": (
        evidence(FIRST, SECOND, stops=[stop(150)], attempts=[], read_at=140),
        Check.AFTER_STOP,
    ),
    "mined a period after a stop, whatever the books say": (
        evidence(FIRST, SECOND, stops=[stop(150)], attempts=[Attempt(7, 149, "tx2")]),
        Check.AFTER_STOP,
    ),
    "not booked": (evidence(FIRST, SECOND, payments=PAID[:1]), Check.NOT_BOOKED),
    "booked twice": (evidence(FIRST, SECOND, payments=[*PAID, PAID[1]]), Check.NOT_ON_CHAIN),
    "skipped": (evidence(SECOND), Check.UNBILLED),
    "resumed and forgotten": (evidence(FIRST, stops=[stop(150, until=205)]), Check.UNBILLED),
    "refilled and forgotten": (
        evidence(FIRST, dry=[DrySpell(7, 2, refilled_at=250)], attempts=DECLINED),
        Check.UNBILLED,
    ),
    "dry and never tried": (evidence(FIRST, dry=[DrySpell(7, 2)]), Check.UNBILLED),
    "still open": (
        evidence(FIRST, SECOND, attempts=[Attempt(7, 205, open=True)]),
        Check.UNRESOLVED,
    ),
    "declined after a refill": (
        evidence(FIRST, SECOND, dry=[DrySpell(7, 2, refilled_at=204)], attempts=DECLINED),
        Check.WRONGLY_BLAMED,
    ),
    "declined with funds": (evidence(FIRST, SECOND, attempts=DECLINED), Check.WRONGLY_BLAMED),
}


@pytest.mark.parametrize("case", CLEAN)
def test_the_audit_passes_right_behaviour(case):
    assert audit(CLEAN[case]) == []


@pytest.mark.parametrize("case", PLANTED)
def test_the_audit_finds_a_planted_fault_and_nothing_else(case):
    given, check = PLANTED[case]
    assert [(each.check, each.subscription) for each in audit(given)] == [(check, 7)]


@pytest.mark.parametrize(
    ("alerted", "losses"),
    [(False, [206]), (True, []), (True, [106])],
    ids=["no alert", "no journal was lost", "it was lost in another period"],
)
def test_a_charge_that_waits_without_an_alert_or_a_cause_is_lost_and_not_held(alerted, losses):
    findings = audit(evidence(FIRST, losses=losses, attempts=[replace(HELD, alerted=alerted)]))
    assert [each.check for each in findings] == [Check.UNBILLED, Check.UNRESOLVED]


@pytest.mark.parametrize("wrong", [{"amount": PRICE + 1}, {"tx_hash": "x"}, {"subscription": 8}])
def test_a_payment_must_match_its_charge_in_every_field(wrong):
    findings = audit(evidence(FIRST, SECOND, payments=[PAID[0], replace(PAID[1], **wrong)]))
    assert [each.check for each in findings] == [Check.NOT_BOOKED, Check.NOT_ON_CHAIN]


def test_the_time_of_a_claim_is_read_from_the_merchants_id():
    before, id, after = time.time(), new_id("att"), time.time()
    assert before - 0.001 <= made_at(id) <= after + 0.001


def test_a_fault_that_had_no_effect_is_not_counted_and_is_tried_again():
    deck, fault = Deck(1), Fault.DATABASE_CRASHED
    deck.deal(fault)
    for took_effect in (False, True):
        assert [deck.draw(fault) for _ in range(200)].count(fault) == 1
        deck.played(fault, took_effect=took_effect)
        assert deck.landed()[fault] == took_effect
    assert not any(deck.draw(fault) for _ in range(200))


def test_a_short_run_is_clean():
    require("anvil")
    options = ["--seed", "1", "--subscriptions", "40", "--periods", "2", "--json"]
    command = [sys.executable, "-m", "scripts.chaos_run", *options]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    [run] = json.loads(result.stdout)["runs"]
    # One cancel and one pause, either of which may catch its charge in flight.
    assert 78 <= run["charges"] == run["payments"] <= 80
    assert sum(map(bool, run["faults"].values())) >= 15, run["faults"]
    assert run["lies"] == {"planted": dict.fromkeys(Lie, 1), "mistakes": []}


def test_a_double_charge_planted_on_each_chain_fails_the_run(monkeypatch, tmp_path):
    require("anvil")
    victims = set()

    class Tampered(Trial):
        def play(self):
            assert audit(super().play()) == []
            rows = {row.plan.network.name: row for row in self.stack.gateway.subscriptions.values()}
            for row in rows.values():
                billing = row.plan.network.billing
                billing.add_biller(Wallet("rogue"))
                billing.charge(Wallet("rogue"), [row.pair])
                chain, head = billing.chain, billing.chain.height()
                wait_for(lambda chain=chain, head=head: chain.final_height() >= head, "finality")
                victims.add(row.id)
            return self.settle()

    monkeypatch.setattr(outcome, "Trial", Tampered)
    monkeypatch.setattr(Deck, "deal", lambda *_: None)
    options = ["--subscriptions", "8", "--periods", "1", "--logs", str(tmp_path), "--json"]
    result = CliRunner().invoke(cli.main, options, catch_exceptions=False)
    [run] = json.loads(result.stdout)["runs"]
    doubled = {each["subscription"] for each in run["findings"] if each["check"] == "double charge"}
    assert (result.exit_code, doubled, len(victims)) == (1, victims, 2)
    kept = {path.name for path in tmp_path.glob("paycycle-chaos-1-*/*")}
    assert {"merchant-1.log", "signer.log", "evidence.json"} <= kept


@pytest.mark.parametrize(
    ("fault", "check"),
    [(Fault.JOURNAL_LOST, Check.DOUBLE_CHARGE), (Fault.TRON_BEHIND, Check.WRONGLY_BLAMED)],
)
def test_a_fault_that_the_first_release_could_not_bear_fails_its_run(fault, check, tmp_path):
    """The run ends at the first finding, which nearly always comes in the first two periods."""
    require("anvil")
    code = unpack_code(RELEASES[0], tmp_path / "released")
    options = ["--subscriptions", "16", "--periods", "8", "--only", fault, "--signer-from", code]
    command = [sys.executable, "-m", "scripts.chaos_run", *options, "--logs", tmp_path, "--json"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    [run] = json.loads(result.stdout)["runs"]
    assert (result.returncode, {each["check"] for each in run["findings"]}) == (1, {check})


def test_a_folder_with_no_signer_is_refused(tmp_path):
    result = CliRunner().invoke(cli.main, ["--signer-from", str(tmp_path)])
    assert (result.exit_code, "holds no signer" in result.stderr) == (2, True)


def test_at_full_size_every_kind_of_fault_must_land():
    faults = dict.fromkeys(Fault, 1) | {Fault.EVM_REORG: 0, Fault.DATABASE_CRASHED: 0}
    assert outcome.never_injected(Setup(), faults) == [Fault.EVM_REORG]
    assert Fault.DATABASE_CRASHED in outcome.never_injected(Setup(postgres=True), faults)
    assert outcome.never_injected(Setup(periods=2), faults) == []
    only = Setup(periods=2, only=(Fault.EVM_REORG, Fault.TRON_REORG))
    assert outcome.never_injected(only, faults) == [Fault.EVM_REORG]
    assert not outcome.Outcome(1, never_injected=[Fault.EVM_REORG]).passed


def test_a_run_that_cannot_finish_fails_and_the_range_goes_on(monkeypatch, tmp_path):
    def broken(*_):
        raise SandboxError("the signer is not running")

    monkeypatch.setattr(outcome, "Trial", broken)
    result = CliRunner().invoke(cli.main, ["--seed", "3-4", "--logs", str(tmp_path)])
    assert result.exit_code == 1
    assert result.stderr.count("could not finish: the signer is not running") == 2
    assert "0 of 2 seeds passed" in result.stdout


@pytest.mark.parametrize("seed", ["", "x", "5-1", "-1", "1-5000", "0-" + "9" * 18])
def test_a_bad_seed_is_refused(seed):
    result = CliRunner().invoke(cli.main, [f"--seed={seed}"])
    assert (result.exit_code, "such as 1-20" in result.stderr) == (2, True)


def test_the_docs_name_every_fault_check_and_option():
    page = (ROOT / "docs/chaos.md").read_text(encoding="utf-8")
    options = [parameter.opts[0] for parameter in cli.main.params]
    assert [name for name in [*Fault, *Check, *options] if f"`{name}" not in page] == []
