"""A time is never an observation or a plain number, however it is written and whatever its column is called."""

import numpy as np
import pandas as pd
import pytest

from tests.data.support import read
from torchtt_ssm import DataError, read_panel

Y = [3.5, 1.25, 2.5, 0.75, 4.5, 2.25]
MONTHS = pd.date_range("2019-10-01", periods=6, freq="MS")
DAYS = pd.date_range("2019-12-29", periods=6)
MARCH = pd.date_range("2020-03-01", periods=6)
HOURS = pd.date_range("2019-12-31 21:00", periods=6, freq="h")
WEEKS = pd.date_range("2019-12-09", periods=6, freq="7D")
QUARTERS = pd.date_range("2019-07-01", periods=6, freq="QS")
SECONDS = HOURS.as_unit("s").asi8


def table(header, stamps, reverse=False):
    rows = [f"{stamp},{y}" for stamp, y in zip(stamps, Y, strict=True)]
    return "\n".join([f"{header},y"] * (header is not None) + (rows[::-1] if reverse else rows))


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(
    ("header", "stamps", "index"),
    [
        *[(name, MONTHS.strftime("%Y%m"), MONTHS) for name in ["", None, "ym", "t", "time", "Periode"]],
        *[(name, HOURS.strftime("%Y%m%d%H%M"), HOURS) for name in [None, "TIMESTAMP", "valid"]],
        ("Date", [t.year + t.month / 100 for t in MONTHS], MONTHS),
        *[(name, MARCH.strftime("%Y,%m,%d"), MARCH) for name in [None, "Y,M,D", "ano,mes,dia"]],
        ("MESS_DATUM", HOURS.strftime("%Y%m%d%H"), HOURS),
        ("stamp", HOURS.strftime("%Y%m%d%H%M%S"), HOURS),
        ("when", HOURS.strftime("%Y%m%dT%H%M%S"), HOURS),
        ("scene", DAYS.strftime("%Y%j"), DAYS),
        ("epiweek", WEEKS.strftime("%G%V"), WEEKS),
        ("week", WEEKS.strftime("%G-W%V"), WEEKS),
        *[(name, SECONDS, HOURS) for name in [None, "ts", "epoch", "created_at", "x"]],
        *[("open_time", SECONDS * 10**k, HOURS) for k in (3, 6, 9)],
        ("start,end", [f"{t:%Y%m%d%H%M},{t + pd.Timedelta('1h'):%Y%m%d%H%M}" for t in HOURS], HOURS),
        ("unix,date", [f"{s},{t}" for s, t in zip(SECONDS, HOURS, strict=True)], HOURS),
        *[(name, MONTHS.strftime("%Y,%m"), MONTHS) for name in [None, "yyyy,mm", "año,mes"]],
        *[(name, DAYS.strftime("%Y,%m,%d"), DAYS) for name in [None, "YEAR,MO,DY", "année,mois,jour"]],
        ("dd,mm,yyyy", DAYS.strftime("%d,%m,%Y"), DAYS),
        ("#YY,MM,DD,hh,mm", HOURS.strftime("%Y,%m,%d,%H,%M"), HOURS),
        ("YEAR,DOY", DAYS.strftime("%Y,%j"), DAYS),
        ("year,week", WEEKS.strftime("%G,%V"), WEEKS),
        ("Year,Period", MONTHS.strftime("%Y,M%m"), MONTHS),
        ("year,quarter", [f"{t.year},{t.quarter}" for t in QUARTERS], QUARTERS),
        ("date,hour", [f"{t - pd.Timedelta('1h'):%Y-%m-%d},{t.hour or 24}" for t in HOURS], HOURS),
        ("YYYYMMDD,HH", HOURS.strftime("%Y%m%d,%H"), HOURS),
        ("note,recorded", [f"ok,{stamp}" for stamp in SECONDS], HOURS),
        ("<DATE>,<TIME>", HOURS.strftime("%Y%m%d,%H%M%S"), HOURS),
        ("date,year,month,day", DAYS.strftime("%Y-%m-%d,%Y,%m,%d"), DAYS),
        ("year,month,decimal", [f"{t:%Y,%m},{t.year + (t.month - 0.5) / 12:.3f}" for t in MONTHS], MONTHS),
        ("updated,period", MONTHS.strftime("2024-05-06,%Y-%m"), MONTHS),
        *[(name, 2019.5 + np.arange(6) / 8, 2019.5 + np.arange(6) / 8) for name in [None, "x", "year", "dec_yr"]],
        *[(name, range(1871, 1877), range(1871, 1877)) for name in [None, "anno"]],
    ],
)
def test_the_time_is_the_index(header, stamps, index, reverse):
    series = read(table(header, stamps, reverse))
    assert series.values.tolist() == [[y] for y in Y]
    assert list(series.index) == list(index)


def test_counts_since_1970_keep_their_unit_under_the_name_of_a_time():
    series = read(table("timestamp", SECONDS))
    assert list(series.index) == list(SECONDS) and "--date_order epoch" in series.notes[0]
    assert list(read(table("timestamp", SECONDS), date_order="epoch").index) == list(HOURS)


@pytest.mark.parametrize(
    ("header", "stamps"),
    [
        ("population", [1262645000, 1271850000, 1280400000, 1284400000, 1296075000, 1299720000]),
        ("sales per year", np.array([21, 22, 25, 26, 30, 31]) * 10**7),
        ("gold", [1801.5, 1803.25, 1810.5, 1811.0, 1830.5, 1831.25]),
        ("period", [8, 11, 9, 9, 12, 7]),
    ],
)
def test_measurements_of_the_size_of_a_time_are_observed(header, stamps):
    assert read(table(header, stamps)).names == (header, "y")


def test_the_day_of_a_yearly_event_is_observed():
    series = read(table("year,doy", [f"{2000 + k},{day}" for k, day in enumerate([95, 91, 99, 93, 97, 90])]))
    assert (series.names, series.index[0]) == (("doy", "y"), 2000)


def test_a_time_in_a_panel_is_found_within_its_series():
    panel = read("id,day,y\na,0,1\na,7,2\nb,0,3\nb,3,4", reader=read_panel, by="id", columns="y")
    assert [series.times.tolist() for series in panel.values()] == [[0, 7], [0, 3]]


def test_rows_that_a_finer_time_tells_apart_are_no_replicates():
    with pytest.raises(DataError, match=r"column 'period'.*part of the time"):
        read("date,period,y\n2024-01-01,1,.5\n2024-01-01,2,.7\n2024-01-02,1,.6\n2024-01-02,2,.1")
