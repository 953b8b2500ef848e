import pytest
from hypothesis import given
from hypothesis import strategies as st

from merchant.rules.calendar import Interval, iso
from merchant.rules.errors import InvalidValue
from merchant.rules.money import from_units, to_units
from tests.merchant.world import at


@pytest.mark.parametrize(
    ("anchor", "unit", "length", "expected"),
    [
        ("2021-01-01", "month", 1, "2021-02-01 2021-03-01 2021-04-01 2021-05-01"),
        ("2021-01-01", "month", 3, "2021-04-01 2021-07-01 2021-10-01 2022-01-01"),
        ("2021-01-31", "month", 1, "2021-02-28 2021-03-31 2021-04-30 2021-05-31"),
        ("2021-01-01", "week", 2, "2021-01-15 2021-01-29 2021-02-12 2021-02-26"),
        ("2021-01-01", "year", 1, "2022-01-01 2023-01-01 2024-01-01 2025-01-01"),
        ("2024-01-30", "month", 1, "2024-02-29 2024-03-30 2024-04-30 2024-05-30"),
        ("2024-02-29", "year", 1, "2025-02-28 2026-02-28 2027-02-28 2028-02-29"),
        ("2096-02-29", "year", 4, "2100-02-28 2104-02-29 2108-02-29 2112-02-29"),
        ("2024-02-27", "day", 1, "2024-02-28 2024-02-29 2024-03-01 2024-03-02"),
    ],
)
def test_next_four_periods(anchor, unit, length, expected):
    time, ends = at(anchor), []
    for _ in range(4):
        time = Interval(unit, length).period_at(at(anchor), time).end
        ends.append(iso(time))
    assert ends == [f"{day}T00:00:00Z" for day in expected.split()]


@given(
    st.builds(Interval, st.sampled_from(["day", "week", "month", "year"]), st.integers(1, 10)),
    st.integers(at("2020-01-01"), at("2030-01-01")),
    st.integers(0, 10**9),
)
def test_periods_hold_their_time_and_leave_no_gap(interval, anchor, elapsed):
    period = interval.period_at(anchor, anchor + elapsed)
    assert period.start <= anchor + elapsed < period.end
    assert interval.period_at(anchor, period.end - 1) == period
    assert interval.period_at(anchor, period.end).start == period.end


@given(st.integers(0, 10**30 - 1), st.integers(0, 30))
def test_amounts_survive_the_round_trip(units, decimals):
    assert to_units(from_units(units, decimals), decimals) == units


@pytest.mark.parametrize(
    ("text", "decimals", "units"),
    [("29.99", 6, 29_990_000), ("29.99", 18, 2999 * 10**16), ("7.000", 0, 7), ("0.1", 1, 1)],
)
def test_amount_in_smallest_units(text, decimals, units):
    assert to_units(text, decimals) == units


@pytest.mark.parametrize("text", ["", "1e3", "-1", "1,5", "1.", "٣", "1\n", "0.0000001"])
def test_malformed_or_too_precise_amount_is_refused(text):
    with pytest.raises(InvalidValue, match="amount"):
        to_units(text, 6)
