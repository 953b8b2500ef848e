from click.testing import CliRunner

from merchant.rules.calendar import DAY, HOUR
from scripts import top_ups
from tests.tools import ROOT


def test_top_up_on_day_four_waits_until_day_seven_only_without_the_watch():
    unwatched, watched = (top_ups.simulate([4 * DAY], 1, watched=each) for each in (False, True))
    assert round(unwatched.locked_out_with_funds / HOUR) == 72
    assert watched.locked_out_with_funds <= top_ups.READ_EVERY + top_ups.CHARGE_SECONDS
    assert (unwatched.failed_transactions, watched.failed_transactions) == (3, 0)


def test_the_docs_hold_what_the_simulation_prints():
    printed = CliRunner().invoke(top_ups.main, catch_exceptions=False).output
    assert printed in (ROOT / "docs/chain-watch.md").read_text(encoding="utf-8")
