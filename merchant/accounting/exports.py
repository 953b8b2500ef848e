"""An export as lines of CSV or JSON, from one snapshot and in constant memory."""

import csv
import io
import json
import re
from collections.abc import Iterable, Iterator

from merchant.accounting.export_rows import EXPORTS, Reader
from merchant.context import Context
from merchant.inputs import MoneyFilters

ROWS_AT_A_TIME = 500

_USERS_TEXT = {
    *("customer_external_id", "customer_email", "customer_name"),
    *("plan_id", "plan_name", "reason", "network"),
}
# A formula, our own escape, or a number too long for a spreadsheet to keep every digit.
_UNSAFE = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20']|[\t\r\n]|\d{16,}$")
# What a spreadsheet would turn into a number, a date or a truth value: 007, 1e5, 3/4, Mar-1.
_CONVERTED = re.compile(
    r"\s*([$€£(.,]?\d[\d\s.,:/%()eE+-]*|true|false|\d+[ /-][a-z]{3,9}|"
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ /-]?\d+)\s*",
    re.IGNORECASE,
)


def lines(
    context: Context, what: str, format: str, filters: MoneyFilters, at_a_time: int = ROWS_AT_A_TIME
) -> Iterator[str]:
    """One line for each row, oldest first, after a line of headings if the format is `csv`."""
    rows, columns = EXPORTS[what]
    if format == "csv":
        yield _csv_line(columns)
    with context.database.read() as tx:
        for row in rows(Reader(tx, filters, context.clock.now(), at_a_time)):
            if format == "csv":
                yield _csv_line(_cell(name, row[name]) for name in columns)
            else:
                yield json.dumps({name: row[name] for name in columns}) + "\n"


def _csv_line(cells: Iterable[str]) -> str:
    line = io.StringIO()
    # Every cell is quoted, so that a locale which splits at semicolons finds no new cell.
    csv.writer(line, quoting=csv.QUOTE_ALL).writerow(cells)
    return line.getvalue()


def _cell(column: str, value: object) -> str:
    if value is None or value == []:
        return ""
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    converted = column in _USERS_TEXT and _CONVERTED.fullmatch(text)
    return f"'{text}" if converted or _UNSAFE.match(text) else text
