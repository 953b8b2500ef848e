"""Commands that run the service."""

import gc
import logging
from contextlib import ExitStack
from pathlib import Path

import click

from merchant.cli.base import env_file_option, opened

log = logging.getLogger("merchant")

THREADS = 16


@click.command()
@click.option("--host", default="127.0.0.1", show_default=True, help="Address to listen on.")
@click.option("--port", type=click.IntRange(0, 65535), default=8000, show_default=True)
@click.option("--no-worker", is_flag=True, help="Serve requests only; run `worker` elsewhere.")
@env_file_option
def serve(host: str, port: int, no_worker: bool, env_file: Path | None) -> None:
    """Serve the API, the callbacks and the pages, with the worker inside."""
    from merchant.app import create_app
    from merchant.jobs.monitor import Monitor
    from merchant.jobs.worker import Worker
    from paycycle.serving import Server
    from paycycle.shutdown import prompt_stop_signal

    stop = prompt_stop_signal()
    with opened(env_file, as_service=True) as context, ExitStack() as running:
        server = Server(create_app(context), host, port, THREADS)
        if no_worker:
            running.enter_context(Monitor(context, stop, watch_clock=True))
        else:
            running.enter_context(Worker(context, stop))
        running.enter_context(server)  # last, so that it is the first to stop taking work
        gc.freeze()  # or each full collection walks all that was imported, while requests wait
        log.info("listening on %s", server.url, extra={"pay_env": context.settings.pay_env})
        stop.wait()
        log.info("finishing the work in hand")


@click.command()
@env_file_option
def worker(env_file: Path | None) -> None:
    """Run the worker alone: callbacks, billing, reconciliation and webhooks."""
    from merchant.jobs.worker import Worker
    from paycycle.shutdown import prompt_stop_signal

    stop = prompt_stop_signal()
    with opened(env_file, as_service=True) as context, Worker(context, stop):
        log.info("the worker has started")
        stop.wait()
        log.info("finishing the work in hand")


@click.command()
@env_file_option
def run_once(env_file: Path | None) -> None:
    """Run each of the worker's jobs once, whatever its timer says.

    A gateway or signer that fails raises an alert, as it would under `worker`, and is named on
    standard error. The other jobs still run.
    """
    from merchant.jobs.worker import Worker
    from paycycle.shutdown import prompt_stop_signal

    stop = prompt_stop_signal()
    with opened(env_file, as_service=True) as context:
        for job, problem in Worker(context, stop).run_once().items():
            log.error("the %s job did not finish: %s", job, problem)
