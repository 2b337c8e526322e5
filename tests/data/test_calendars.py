from dataclasses import replace
from datetime import timedelta, timezone, tzinfo

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from hypothesis import given, settings
from hypothesis import strategies as st

from torchtt_ssm import as_series
from torchtt_ssm.data.calendars import Calendar
from torchtt_ssm.data.header import Header


def stored(dates):
    series = as_series(np.zeros(len(dates)), times=dates)
    header = Header.of(series)
    return header, header.labels(series, 0)


def following(dates, count):
    header, labels = stored(dates)
    return header.following(labels, count)


@settings(derandomize=True, database=None, deadline=None, max_examples=25)
@given(
    st.sampled_from(["Mon Tue Wed Thu Fri", "Sun Mon Tue Wed Thu", "Mon Tue Wed Thu Fri Sat"]),
    st.sets(st.integers(1, 38), max_size=4),
    st.integers(0, 6),
)
def test_business_days_with_holidays_go_on_as_business_days(week, holidays, start):
    days = pd.bdate_range(f"2024-03-0{start + 1}", periods=52, freq="C", weekmask=week)
    assert list(following(days[:40].delete(list(holidays)), 12)) == list(days[40:])


@pytest.mark.parametrize("frequency", ["D", "W-FRI", "MS", "ME", "BME", "QS", "QE", "YS", "h", "bh", "WOM-3FRI", "6h"])
def test_a_gap_and_a_replicate_leave_the_calendar_as_it_is(frequency):
    dates = pd.date_range("2020-01-01", periods=130, freq=frequency, tz="Europe/Vienna")
    assert list(following(dates[[0, 1, 1, *range(3, 100)]], 30)) == list(dates[100:])


def shop(days, hours):
    return pd.DatetimeIndex([day + pd.Timedelta(hours=hour) for day in days for hour in hours])


@pytest.mark.parametrize(
    "dates",
    [
        shop(pd.bdate_range("2024-01-01", periods=13), range(14, 22)),
        shop(pd.date_range("2024-01-01", periods=13), range(9, 17)),
        shop(pd.bdate_range("2024-01-01", periods=19, freq="C", weekmask="1111110"), np.arange(9, 18, 0.25)),
        shop(pd.date_range("2024-02-25", periods=20), [2]).tz_localize("America/New_York", nonexistent="shift_forward"),
        *[
            pd.date_range(end=end, periods=30).tz_localize(zone, nonexistent="shift_forward")
            for end, zone in [("2024-04-29", "Africa/Cairo"), ("2024-09-11", "America/Santiago")]
        ],
    ],
)
def test_forecasts_keep_the_hours_and_the_days_of_the_series(dates):
    known = len(dates) * 3 // 4 if len(dates) > 20 else 12
    assert list(following(dates[:known], len(dates) - known)) == list(dates[known:])


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(
    st.sampled_from(["D", "2D", "W-FRI", "MS", "ME", "BME", "QS", "YE", "h", "10min", "B", "bh"]),
    st.sets(st.integers(1, 118), max_size=8),
    st.sampled_from([None, "Europe/Vienna"]),
)
def test_the_absent_steps_are_those_that_were_taken_out(frequency, out, zone):
    dates = pd.date_range("2020-03-26", periods=120, freq=frequency, tz=zone)
    kept = dates.delete(list(out))
    assert list(Calendar.of(kept, seasons=[5]).absent(kept)) == list(dates[sorted(out)])


def test_a_drifting_clock_and_an_outage():
    seconds = np.random.default_rng(0).normal(600, 5, 200).cumsum()
    dates = pd.to_datetime(np.delete(seconds, range(50, 70)), unit="s")
    assert len(Calendar.of(dates).absent(dates)) == 20


@pytest.mark.parametrize(("seasons", "count"), [((), 10), ((5,), 11), ((7,), 33), ((14,), 33), ((252,), 11)])
def test_holidays_and_weekends_are_steps_only_for_a_season_that_counts_them(seasons, count):
    days = pd.bdate_range("2024-01-01", periods=60).delete([7, *range(30, 40)])
    assert len(Calendar.of(days, seasons).absent(days)) == count


def test_business_days_that_are_often_absent_are_no_holidays():
    days = pd.bdate_range("2024-01-01", periods=60).delete(range(2, 58, 4))
    assert len(Calendar.of(days).absent(days)) == 14


def test_quarters_of_equal_length_go_on_as_quarters():
    quarters = pd.date_range("2024-01-01", periods=6, freq="QS")
    assert list(following(quarters[:3], 3)) == list(quarters[3:])


def test_numbers_that_stand_for_dates_have_no_calendar():
    days = pd.bdate_range("2024-01-01", periods=60)
    for numbers in (days.strftime("%Y%m%d").astype(int), days.day_of_year):
        assert Calendar.of(numbers) is None


def test_scattered_dates_have_no_calendar():
    days = np.random.default_rng(0).integers(1, 9, 60).cumsum()
    assert following(pd.to_datetime(days, unit="D"), 3) is None


@pytest.mark.parametrize(
    "zone", [tz.gettz("Europe/Berlin"), tz.tzoffset("x", -12600), tz.tzutc(), timezone(timedelta(hours=2), "mine")]
)
def test_tables_and_forecasts_keep_the_zone(zone):
    dates = pd.date_range("2024-01-01", periods=9, freq="MS", tz=zone)
    header, labels = stored(dates[:3])
    assert list(header.index(labels).tz_localize(None)) == list(dates[:3].tz_localize(None))
    assert list(header.following(labels, 6).tz_localize(None)) == list(dates[3:].tz_localize(None))


def test_a_zone_that_was_stored_as_it_prints_is_read():
    header, labels = stored(pd.date_range("2024-07-01", periods=2, tz="Europe/Berlin"))
    assert replace(header, zone="tzfile('/usr/share/zoneinfo/Europe/Berlin')").index(labels)[0].hour == 0


def test_a_zone_without_a_name_gives_a_warning(monkeypatch):
    zone: tzinfo = tz.gettz("Europe/Berlin")
    dates = pd.date_range("2024-01-01", periods=3, tz=zone)
    monkeypatch.setattr(type(zone), "__repr__", lambda self: "tzfile('<stream>')")
    with pytest.warns(UserWarning, match="results are in UTC"):
        assert stored(dates)[0].zone == "UTC"


@pytest.mark.parametrize(("seasons", "count"), [((12.42,), 10), ((24,), 10), ((23,), 0)])
def test_a_nightly_pause_does_not_shift_a_season(seasons, count):
    hours = pd.date_range("2024-01-01", periods=240, freq="h")
    hours = hours[hours.hour != 3]
    assert len(Calendar.of(hours, seasons).absent(hours)) == count


def test_gaps_that_keep_no_time_of_day_do_not_move_with_the_clocks():
    stamps = pd.date_range("2023-10-20", periods=10, freq="36h", tz="Europe/Berlin")
    assert list(Calendar.of(stamps[:5]).following(stamps[:5], 5)) == list(stamps[5:])
