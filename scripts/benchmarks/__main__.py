"""The command behind `scripts/bench`."""

import json
import logging
import os
import platform
from pathlib import Path
from tempfile import TemporaryDirectory

import click

from scripts.benchmarks import callbacks, growth, on_chain, reading
from scripts.benchmarks.figures import FULL, QUICK, Figure

BENCHMARKS = {
    "billing": on_chain.measure,
    "callbacks": callbacks.measure,
    "reading": reading.measure,
    "growth": growth.measure,
}
KEYS = (
    "billing_vs_limit",
    "gas_vs_single",
    "callbacks_vs_bare",
    "entitlement_growth",
    "run_growth",
)


@click.command()
@click.option("--quick", is_flag=True, help="One round at small sizes, in under a minute.")
@click.option("--json", "as_json", is_flag=True, help="Print only the five ratios, as JSON.")
@click.option("--only", type=click.Choice(list(BENCHMARKS)), multiple=True, help="Run just these.")
def main(quick: bool, as_json: bool, only: tuple[str, ...]) -> None:
    """Measure each target beside its reference. Shows the median, then every round."""
    logging.disable(logging.WARNING)
    machine = f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"
    click.echo(machine, err=as_json)
    ratios = {}
    for name in only or BENCHMARKS:
        with TemporaryDirectory(prefix="paycycle-bench-") as folder:
            for figure in BENCHMARKS[name](QUICK if quick else FULL, Path(folder)):
                click.echo(_line(figure), err=as_json)
                if figure.name in KEYS:
                    ratios[figure.name] = round(figure.value, 3)
    if as_json:
        click.echo(json.dumps(ratios))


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
