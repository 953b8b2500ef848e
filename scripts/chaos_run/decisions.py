"""The operator, who decides on held charges as the runbook says.

It calls what `alerts list`, `batches list` and `batches release` call. Starting those commands for
every look would take longer than the period that they are to settle.
"""

from collections.abc import Callable, Collection
from contextlib import closing
from functools import partial
from typing import TypeVar

from sqlalchemy.exc import DBAPIError

from merchant.context import Context
from merchant.jobs import tracking
from merchant.ops import desk
from merchant.settings import Settings
from paycycle.config import ConfigError
from sandbox.chains.rpc import to_hex
from sandbox.errors import SandboxError
from sandbox.stack import BILLER, CHAIN_IDS, Stack
from scripts.chaos_run.backend import persist
from scripts.chaos_run.evidence import Attempt
from scripts.chaos_run.gateway import has_unread_logs
from scripts.chaos_run.miners import signers_pool

T = TypeVar("T")


class Operator:
    def __init__(self, stack: Stack) -> None:
        self._stack = stack
        given = {name: value for name, value in stack.merchant.settings.items() if value}
        self._settings = Settings.model_validate(given)

    def asked_about(self) -> set[str]:
        """The batches that no signer follows any more, and for which an alert is open."""
        return self._do(_asked_about)

    def close_gap(self) -> None:
        """Take the next nonce with a no-op, if a forgotten transaction waits behind it."""
        stack, pool = self._stack, signers_pool(self._stack)
        if pool["queued"] and not pool["pending"]:
            count = stack.evm.rpc("eth_getTransactionCount", to_hex(BILLER.address), "latest")
            options = ["--chain", str(CHAIN_IDS["evm"]), "--url", stack.signer.url]
            stack.signer.run("outbid", str(int(count, 16)), *options)  # or at the next look

    def nothing_can_land(self) -> bool:
        """Whether every transaction of the signer's account is either final or gone."""
        if self._stack.tron.node.pool or any(signers_pool(self._stack).values()):
            return False
        return not has_unread_logs(self._stack)

    def release(self, held: Collection[Attempt]) -> None:
        for batch in sorted({each.batch for each in held}):
            self._do(partial(tracking.release, batch_id=batch))

    def _do(self, operation: Callable[[Context], T]) -> T:
        def once() -> T:
            try:
                with closing(Context.open(self._settings)) as context:
                    return operation(context)
            except (ConfigError, DBAPIError) as error:  # the database may be recovering
                raise SandboxError(f"the operator cannot reach the database: {error}") from None

        return persist(once)


def _asked_about(context: Context) -> set[str]:
    with context.database.read() as tx:
        alerts, batches = desk.open_alerts(tx), desk.open_batches(tx)
    alerted = {each["subject"] for each in alerts if each["kind"] == "outcome_unknown"}
    return alerted & {each["id"] for each in batches if each["status"] == "untracked"}
