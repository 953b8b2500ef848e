"""The `scripts/test-nodes` command."""

import logging
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import mkdtemp

import click

from sandbox.errors import SandboxError
from scripts.real_nodes import environment, isolation
from scripts.real_nodes.cycle import bill_three_months
from scripts.real_nodes.geth import geth_version
from scripts.real_nodes.java_tron import (
    adopt_mainnet_limits,
    java_version,
    node_version,
    run_java_tron,
)
from scripts.real_nodes.measure import Measurement

ROOT = Path(__file__).parents[2]
PARTS = ("tests", "cycle")
# Each run's tests, workers and slack. A test on TRON spends its time waiting for blocks that are
# three seconds apart, so many can share two cores, and none gains by looking often.
RUNS = {
    environment.GETH: ("geth", "on_evm and not on_tron", 3, 5),
    environment.TRON: ("java-tron", "on_tron", 10, 12),
}

File = click.Path(exists=True, dir_okay=False, resolve_path=True, path_type=Path)


@click.command()
@click.argument("nodes", nargs=-1, required=True, type=File)
@click.option("--java", default="java", show_default=True, help="The Java that runs java-tron.")
@click.option("--only", type=click.Choice(PARTS), help="Run just this part.")
@click.option("-k", "keyword", metavar="EXPRESSION", help="Run the tests that match, as in pytest.")
@click.option("--softhsm", is_flag=True, help="Keep the signer's keys in a SoftHSM token.")
@click.option("--record", is_flag=True, help="Write the nodes' replies to tests/nodes/recorded.")
@click.option("--measure", is_flag=True, help="Only measure a charge's cost and time on TRON.")
@click.option(
    "--rounds",
    type=click.IntRange(1),
    default=10,
    show_default=True,
    help="How often --measure sends each size.",
)
def main(
    nodes: Sequence[Path],
    java: str,
    only: str | None,
    keyword: str | None,
    softhsm: bool,
    record: bool,
    measure: bool,
    rounds: int,
) -> None:
    """Bill through real nodes, each on a private network.

    NODES are a geth program, a java-tron FullNode.jar, or both.
    """
    geth, jar = _tell_apart(nodes)
    if measure and not jar:
        raise click.UsageError("--measure needs java-tron's jar")
    java_program = os.path.abspath(shutil.which(java) or java)  # noqa: PTH100 (links are kept)
    if jar and not shutil.which(java):
        raise click.BadParameter(f"{java} is not a program", param_hint="--java")
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    # SIGTERM then unwinds as Ctrl-C does, which stops the nodes.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if jar:
            isolation.enter()
        with _folder() as folder, ExitStack() as exits:
            tron, variables = None, {environment.RECORD: "1"} if record else {}
            if softhsm:
                variables[environment.SOFTHSM] = "1"
            if geth and not measure:
                click.echo(f"geth {geth_version(geth)}")
                variables[environment.GETH] = str(geth)
            if jar:
                click.echo("Starting java-tron, in a network with nothing but loopback.")
                node = run_java_tron(jar, java_program, folder / "java-tron", cpu_limit=measure)
                tron = exits.enter_context(node)
                adopt_mainnet_limits(tron)
                click.echo(f"java-tron {node_version(tron)}, on Java {java_version(java_program)}")
                variables[environment.JAR], variables[environment.JAVA] = str(jar), java_program
                variables[environment.TRON] = tron.url
                variables[environment.TRON_SOLIDITY] = str(tron.solidity_url)
            if tron and measure:
                Measurement(tron, click.echo).run(rounds)
                return
            if only != "tests" and not keyword:
                click.echo("\n== The billing cycle")
                bill_three_months(geth, tron, folder / "cycle", click.echo, softhsm)
            if only != "cycle":
                _run_tests(variables, keyword, folder)
    except SandboxError as error:
        raise click.ClickException(str(error)) from None


def _tell_apart(nodes: Sequence[Path]) -> tuple[Path | None, Path | None]:
    jars = [each for each in nodes if each.suffix == ".jar"]
    programs = [each for each in nodes if each not in jars]
    if len(jars) > 1 or len(programs) > 1:
        raise click.UsageError("give at most one geth program and one file that ends in .jar")
    if programs and not os.access(programs[0], os.X_OK):
        raise click.UsageError(f"{programs[0]} is neither a program nor a .jar file")
    return next(iter(programs), None), next(iter(jars), None)


@contextmanager
def _folder() -> Iterator[Path]:
    folder = Path(mkdtemp(prefix="paycycle-nodes-"))
    try:
        yield folder
    except SandboxError as error:
        raise SandboxError(f"{error}\nThe logs are kept in {folder}") from None
    except BaseException:
        shutil.rmtree(folder)
        raise
    shutil.rmtree(folder)


def _run_tests(variables: Mapping[str, str], keyword: str | None, folder: Path) -> None:
    """A test that uses both families runs with java-tron's, on whichever nodes are real."""
    failed = []
    for name, marks, workers, slack in (run for node, run in RUNS.items() if node in variables):
        click.echo(f"\n== The signer's tests on {name}")
        command = [sys.executable, "-m", "pytest", "tests/nodes", "tests/signer", "-q"]
        command += ["-m", marks, "-n", str(workers), "--dist", "worksteal", "--timeout", "900"]
        command += ["--basetemp", str(folder / f"tests-{name}"), "-k", keyword or ""]
        env = {**os.environ, **variables, environment.SLACK: str(slack)}
        with subprocess.Popen(command, cwd=ROOT, env=env) as pytest:
            try:
                status = pytest.wait()
            except KeyboardInterrupt:
                pytest.terminate()
                raise
        if status and not (keyword and status == 5):  # 5: no test matched
            failed.append(name)
    if failed:
        raise SandboxError(f"tests failed on {' and '.join(failed)}")


if __name__ == "__main__":
    main(prog_name="scripts/test-nodes")
