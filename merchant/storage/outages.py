"""Telling a database that is failing from one that refuses a single record."""

import sqlite3

from sqlalchemy.exc import DBAPIError, InterfaceError, OperationalError

# SQLSTATE classes: connection, transaction state (read-only among them), authorization, unknown
# database, deadlock, resources, locks, operator intervention, system and internal errors. Then
# missing rights and a missing table.
_POSTGRES = ("08", "25", "28", "3D", "40", "53", "55P03", "57", "58", "XX", "42501", "42P01")
_SQLITE = {
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_CORRUPT,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_LOCKED,
    sqlite3.SQLITE_NOMEM,
    sqlite3.SQLITE_NOTADB,
    sqlite3.SQLITE_PERM,
    sqlite3.SQLITE_PROTOCOL,
    sqlite3.SQLITE_READONLY,
}


def is_outage(error: BaseException) -> bool:
    """Whether any other record would have failed too.

    The drivers' own classes do not say: a value too large for an index is an `OperationalError`,
    and a read-only server is not.
    """
    if not isinstance(error, DBAPIError):
        return False
    if state := getattr(error.orig, "sqlstate", None):
        return bool(state.startswith(_POSTGRES))
    if code := getattr(error.orig, "sqlite_errorcode", None):
        return code & 0xFF in _SQLITE or str(error.orig).startswith("no such table")
    return isinstance(error, OperationalError | InterfaceError)
