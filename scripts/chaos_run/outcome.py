"""Running one seed to its outcome, and keeping its logs if it fails."""

import logging
import shutil
import tempfile
import time
import traceback
from dataclasses import dataclass, field
from pathlib import Path

from sandbox.errors import SandboxError
from scripts.chaos_run.audit import Finding, audit
from scripts.chaos_run.faults import Fault
from scripts.chaos_run.lies import Detection
from scripts.chaos_run.trial import FINAL, Setup, Trial


@dataclass
class Outcome:
    seed: int
    seconds: float = 0
    charges: int = 0
    payments: int = 0
    held: int = 0  # charges that waited, with an alert, until the operator released them
    faults: dict[Fault, int] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    never_injected: list[Fault] = field(default_factory=list)
    lies: Detection = field(default_factory=Detection)
    error: str | None = None  # why the run could not be finished
    logs: Path | None = None

    @property
    def passed(self) -> bool:
        return not (self.findings or self.never_injected or self.lies.mistakes or self.error)


def kinds(setup: Setup) -> list[Fault]:
    return [each for each in Fault if setup.postgres or each is not Fault.DATABASE_CRASHED]


def never_injected(setup: Setup, faults: dict[Fault, int]) -> list[Fault]:
    """A smaller run has too few batches to promise every kind."""
    promised = setup.only or (kinds(setup) if setup.full_size else ())
    return [each for each in promised if not faults.get(each)]


def run_seed(seed: int, setup: Setup, logs: Path | None) -> Outcome:
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    outcome, started = Outcome(seed), time.monotonic()
    folder = Path(tempfile.mkdtemp(prefix=f"paycycle-chaos-{seed}-", dir=logs))
    try:
        with Trial(seed, setup, folder) as trial:
            evidence = trial.play()
            landed = trial.faults(evidence)
            if not (audit(evidence) or setup.signer_from):  # an earlier signer may read nothing
                outcome.lies = trial.tell_lies(evidence)
    except SandboxError as error:
        outcome.error = str(error)
    except Exception:  # the other seeds' results are still wanted
        outcome.error = traceback.format_exc()
    except KeyboardInterrupt:
        shutil.rmtree(folder)
        raise
    else:
        outcome.charges, outcome.payments = len(evidence.charges), len(evidence.books.payments)
        outcome.held = len(trial.released)
        outcome.faults = {each: landed[each] for each in kinds(setup)}
        findings = audit(evidence)
        # One that is final ends the run at once, and the rest are then only work in progress.
        outcome.findings = [each for each in findings if each.check in FINAL] or findings
        if not outcome.findings:  # a finding cuts the run short
            outcome.never_injected = never_injected(setup, outcome.faults)
        (folder / "evidence.json").write_text(evidence.to_json(), encoding="utf-8")
    outcome.seconds = round(time.monotonic() - started, 1)
    if outcome.passed:
        shutil.rmtree(folder)
    else:
        outcome.logs = folder
    return outcome
