"""Writing an export to a file."""

from typing import TextIO

from merchant.accounting import exports
from merchant.accounting.exports import ROWS_AT_A_TIME
from merchant.context import Context
from merchant.inputs import MoneyFilters
from merchant.storage.patience import BULK_SECONDS, waiting_at_most


@waiting_at_most(BULK_SECONDS)
def write(context: Context, what: str, format: str, out: TextIO, filters: MoneyFilters) -> int:
    """Write the rows that match, and return how many."""
    count = 0
    for line in exports.lines(context, what, format, filters, ROWS_AT_A_TIME):
        out.write(line)
        count += 1
    return count - 1 if format == "csv" else count
