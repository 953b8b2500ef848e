"""PostgreSQL connections that work through a pooler, and give up on a server that goes silent."""

from typing import Any

import psycopg
import sqlalchemy as sa

from merchant.storage import patience
from merchant.storage.patience import waiting_at_most
from paycycle.deadlines import Deadline

CONNECT_SECONDS = 10
PING_SECONDS = 5
# Frees the row locks of a host that vanished in the middle of a transaction.
IDLE_SECONDS = 300
_READ_ONLY = "25006"

# For one transaction only. PgBouncer refuses startup options, and in transaction mode it would
# hand a session's settings to another client. What the operator has made stricter is left alone.
_BEGIN_WRITING = """
SELECT set_config('idle_in_transaction_session_timeout', '{idle}s', true),
    CASE WHEN current_setting('synchronous_commit') <> 'remote_apply'
        THEN set_config('synchronous_commit', 'on', true) END,
    CASE WHEN current_setting('lock_timeout') = '0'
        THEN set_config('lock_timeout', '{lock:.0f}ms', true) END
"""


def create_engine(url: str) -> sa.Engine:
    engine = sa.create_engine(
        url,
        pool_size=8,
        max_overflow=-1,  # a thread uses one at a time, so none need ever wait for the pool
        pool_pre_ping=True,
        hide_parameters=True,
    )
    engine.dialect.do_ping = waiting_at_most(PING_SECONDS)(engine.dialect.do_ping)  # type: ignore[method-assign]
    sa.event.listen(engine, "do_connect", _connect)
    sa.event.listen(engine, "handle_error", _leave_a_read_only_server)
    return engine


def begin_writing(connection: sa.Connection) -> None:
    # The lock timeout is shorter than ours, so that the server does not go on waiting after we
    # have given up on it.
    lock = patience.seconds() * 1000 * 2 / 3
    connection.exec_driver_sql(_BEGIN_WRITING.format(idle=IDLE_SECONDS, lock=lock))


class _Connection(psycopg.Connection[Any]):
    """Keepalives cannot tell that a proxy has stopped forwarding, so each exchange has a limit."""

    def wait(self, *args: Any, **kwargs: Any) -> Any:
        seconds = patience.seconds()
        with Deadline(seconds) as deadline:
            try:
                deadline.watch(self.pgconn.socket)
                return super().wait(*args, **kwargs)
            except (psycopg.OperationalError, TimeoutError):
                if not deadline.expired:
                    raise
                self.pgconn.finish()
                raise psycopg.OperationalError(f"no answer within {seconds:g} s") from None


def _connect(_dialect: object, _record: object, args: Any, options: dict[str, Any]) -> _Connection:
    connection = _Connection.connect(*args, **{"connect_timeout": CONNECT_SECONDS, **options})
    try:
        with waiting_at_most(CONNECT_SECONDS):
            serving = connection.execute("SELECT pg_backend_pid()").fetchone()
            connection.rollback()
    except psycopg.Error:
        connection.close()
        raise
    # A pooler makes up the ID that it greets us with. Behind one, the next transaction may run on
    # a server connection that has never seen our prepared statements.
    if serving != (connection.info.backend_pid,):
        connection.prepare_threshold = None
    return connection


def _leave_a_read_only_server(failure: sa.engine.ExceptionContext) -> None:
    """After a failover, or once writes are allowed again, only a new connection can write."""
    if getattr(failure.original_exception, "sqlstate", None) == _READ_ONLY:
        failure.is_disconnect = True
