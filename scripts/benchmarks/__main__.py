"""The command behind `scripts/bench`."""

import json
import logging
import os
import platform
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import click

from scripts.benchmarks import booking, callbacks, entitlements, growth, on_chain, reading, spread
from scripts.benchmarks.figures import FULL, QUICK, Figure

BENCHMARKS = {
    "billing": on_chain.measure,
    "small-billing": on_chain.measure_small,
    "callbacks": callbacks.measure,
    "reading": reading.measure,
    "growth": growth.measure,
    "entitlements": entitlements.measure,
    "booking": booking.measure,
    "spread": spread.measure,
    "run": growth.measure_one_run,
}
USUAL = tuple(name for name in BENCHMARKS if name != "run")
# The parts that each option applies to, which are then the ones that run.
PARTS_OF_OPTION = {
    "--postgres": ("entitlements", "booking", "run"),
    "--payments": ("entitlements", "booking", "run"),
    "--geth": ("billing",),
}
# Each target, and the part that measures it.
KEYS = {
    "billing_vs_limit": "billing",
    "gas_vs_single": "billing",
    "callbacks_vs_bare": "callbacks",
    "entitlement_growth": "reading",
    "run_growth": "growth",
    "entitlement_vs_bare": "entitlements",
    "booking_vs_bare": "booking",
    on_chain.SMALL_KEY: "small-billing",
    "billing_vs_limit_geth": "billing",
    "gas_spread_vs_single": "spread",
}


@click.command()
@click.option("--quick", is_flag=True, help="One round at small sizes, in about two minutes.")
@click.option("--json", "as_json", is_flag=True, help="Print only the ratios, as JSON.")
@click.option(
    "--only",
    type=click.Choice([*BENCHMARKS, *KEYS]),
    multiple=True,
    help="Run just this part, or the one that measures this key.",
)
@click.option("--rounds", type=click.IntRange(1), help="In place of three, or of one with --quick.")
@click.option(
    "--keep",
    type=click.Path(file_okay=False, resolve_path=True, path_type=Path),
    help="Keep the large databases in this folder, and use them again for 12 hours.",
)
@click.option("--postgres", is_flag=True, help="Use a throwaway PostgreSQL in place of SQLite.")
@click.option(
    "--payments",
    type=click.IntRange(1, 120),
    default=1,
    show_default=True,
    help="How many each subscription has made already.",
)
@click.option(
    "--geth",
    type=click.Path(
        exists=True, dir_okay=False, executable=True, resolve_path=True, path_type=Path
    ),
    help="Bill once on this geth program, in place of anvil.",
)
def main(
    quick: bool,
    as_json: bool,
    only: tuple[str, ...],
    rounds: int | None,
    keep: Path | None,
    postgres: bool,
    payments: int,
    geth: Path | None,
) -> None:
    """Measure each target beside its reference. Shows the median, then every round."""
    sizes = replace(QUICK if quick else FULL, postgres=postgres, payments=payments, geth=geth)
    sizes = replace(sizes, rounds=rounds or sizes.rounds, keep=keep)
    if "billing_vs_limit_geth" in only and not geth:
        raise click.UsageError("billing_vs_limit_geth needs --geth")
    only = tuple(dict.fromkeys(KEYS.get(name, name) for name in only))
    parts = _parts(only, {"--postgres": postgres, "--payments": payments > 1, "--geth": bool(geth)})
    logging.disable(logging.WARNING)
    machine = f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"
    click.echo(machine, err=as_json)
    ratios: dict[str, float] = {}
    for name in parts:
        if name == "small-billing" and on_chain.SMALL_KEY in ratios:
            continue  # with --quick, the billing part was of that size
        with TemporaryDirectory(prefix="paycycle-bench-") as folder:
            for figure in BENCHMARKS[name](sizes, Path(folder)):
                click.echo(_line(figure), err=as_json)
                if figure.name in KEYS:
                    ratios[figure.name] = round(figure.value, 3)
    if as_json:
        click.echo(json.dumps(ratios))


def _parts(only: tuple[str, ...], options: dict[str, bool]) -> list[str]:
    if not (given := [option for option, is_given in options.items() if is_given]):
        return list(only or USUAL)
    fitting = [name for name in BENCHMARKS if all(name in PARTS_OF_OPTION[o] for o in given)]
    if not fitting or not set(only) <= set(fitting):
        uses = (f"{option} applies to {', '.join(PARTS_OF_OPTION[option])}" for option in given)
        raise click.UsageError("; ".join(uses))
    return list(only or fitting)


def _line(figure: Figure) -> str:
    name = figure.name if figure.name in KEYS else f"  {figure.name}"
    line = f"{name:52}{_number(figure.value):>8} {figure.unit:12}"
    line += f"({', '.join(map(_number, figure.values))})"
    if figure.holds is None:
        return line
    target = f"at least {figure.at_least}" if figure.at_least else f"at most {figure.at_most}"
    return f"{line}  {target}: {'holds' if figure.holds else 'MISSED'}"


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


if __name__ == "__main__":
    main(prog_name="scripts/bench")
