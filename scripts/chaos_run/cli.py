"""The command line of `scripts/chaos`."""

import multiprocessing
import re
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import click

from scripts.chaos_run import report
from scripts.chaos_run.faults import RATES, Fault
from scripts.chaos_run.outcome import Outcome, run_seed
from scripts.chaos_run.trial import Setup

MAX_SEEDS = 1000


def _seeds(context: click.Context, parameter: click.Parameter, text: str) -> range:
    match = re.fullmatch(r"([0-9]{1,18})(?:-([0-9]{1,18}))?", text)
    seeds = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
    if not 0 < len(seeds) <= MAX_SEEDS:
        raise click.BadParameter(f"give a number, or a range of up to {MAX_SEEDS} such as 1-20")
    return seeds


def _checkout(
    context: click.Context, parameter: click.Parameter, folder: Path | None
) -> Path | None:
    if folder and not (folder / "signer/__main__.py").exists():
        raise click.BadParameter(f"{folder} is not a checkout of Paycycle: it holds no signer")
    return folder


@click.command(context_settings={"show_default": True})
@click.option("--seed", "seeds", default="1", callback=_seeds, metavar="N[-M]", help="Or a range.")
@click.option("--subscriptions", type=click.IntRange(8, 2000), default=Setup.subscriptions)
@click.option("--periods", type=click.IntRange(1, 24), default=Setup.periods)
@click.option("--postgres", is_flag=True, help="Three merchants on PostgreSQL, which crashes once.")
@click.option(
    "--signer-from",
    type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path),
    callback=_checkout,
    help="Run the signer of another checkout, such as an earlier release.",
)
@click.option(
    "--only",
    multiple=True,
    type=click.Choice([each.value for each in RATES]),
    metavar="FAULT",
    help="Deal just this fault, in every period. May be repeated.",
)
@click.option("--softhsm", is_flag=True, help="Keep the signer's key in a SoftHSM token.")
@click.option("--jobs", type=click.IntRange(1, 32), default=1, help="Seeds to run at a time.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the tables.")
@click.option(
    "--logs",
    type=click.Path(exists=True, file_okay=False, writable=True, resolve_path=True, path_type=Path),
    help="Where a failing run's folder is kept, if not among the temporary files.",
)
def main(
    seeds: range,
    subscriptions: int,
    periods: int,
    postgres: bool,
    signer_from: Path | None,
    only: tuple[str, ...],
    softhsm: bool,
    jobs: int,
    as_json: bool,
    logs: Path | None,
) -> None:
    """Bill on the local sandbox while things break, then audit the books from the chains' logs."""
    setup = Setup(subscriptions, periods, postgres, signer_from, tuple(map(Fault, only)), softhsm)
    outcomes = []
    for outcome in _run(seeds, setup, logs, jobs):
        click.echo(report.progress(outcome), err=True)
        outcomes.append(outcome)
    click.echo(report.as_json(setup, outcomes) if as_json else report.summary(setup, outcomes))
    sys.exit(not all(each.passed for each in outcomes))


def _run(seeds: range, setup: Setup, logs: Path | None, jobs: int) -> Iterator[Outcome]:
    run = partial(run_seed, setup=setup, logs=logs)
    if jobs == 1:
        yield from map(run, seeds)
        return
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(run, seeds)
