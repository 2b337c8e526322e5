"""A time is never an observation or a plain number, however it is written and whatever its column is called."""

import numpy as np
import pandas as pd
import pytest

from tests.data.support import read
from torchtt_ssm import DataError, as_series, read_panel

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
        ("date,step", [f"{t},{k}" for k, t in enumerate(DAYS)], DAYS),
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


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(
    ("header", "stamps", "index"),
    [
        *[
            (name, [f"{t.year}{mark}{t.quarter}" for t in QUARTERS], QUARTERS)
            for name in ("quarter", "yq", "date")
            for mark in ("", ".", "-", ":")
        ],
        ("period", [f"{t.quarter}Q{t.year}" for t in QUARTERS], QUARTERS),
        *[(name, WEEKS.strftime("%G-%V"), WEEKS) for name in ("week", "period")],
        ("week", [f"2021-{w:02}" for w in range(1, 7)], pd.date_range("2021-01-04", periods=6, freq="7D")),
        # Epidemiological weeks: 2014 has 53 and 2015 has 52, where ISO has 52 and 53.
        *[
            (header, [f"{y}{mark}{w:02}" for y, w in weeks], pd.date_range(start, periods=6, freq="7D"))
            for header, mark in [("year,week", ","), ("epiweek", ""), ("date", "-W")]
            for start, weeks in [
                ("2014-12-14", [(2014, 51), (2014, 52), (2014, 53), (2015, 1), (2015, 2), (2015, 3)]),
                ("2015-12-13", [(2015, 50), (2015, 51), (2015, 52), (2016, 1), (2016, 2), (2016, 3)]),
            ]
        ],
        *[
            (header, [f"{t - pd.Timedelta('1h'):%m/%d/%Y}{mark}{t.hour or 24}{end}" for t in HOURS], HOURS)
            for header, mark, end in [
                ("Hour Ending", " ", ":00"),
                ("Date,Hour Ending", ",", ":00"),
                ("Date,HE", ",", ""),
                ("OPR_DT,OPR_HR", ",", ""),
                ("date,hour", ",HE", ""),
                ("Date,Hour Ending", ",", ""),
            ]
        ],
    ],
)
def test_quarters_weeks_and_hours_that_end_a_day(header, stamps, index, reverse):
    series = read(table(header, stamps, reverse))
    assert (series.values[:, 0].tolist(), list(series.index)) == (Y, list(index))


@pytest.mark.parametrize(
    ("header", "pattern", "whole"),
    [
        ("year,period", "%Y,M%m", "2019,M13"),
        ("year,month", "%Y,%m", "2019,13"),
        ("year,month", "%Y,%b", "2019,Annual"),
        ("year,mm", "%Y,%m", "2019,0"),
        ("month", "%Y%m", "201913"),
        ("date", "%Y-%m", "2019"),
        ("date", "%YM%m", "2019M13"),
    ],
)
def test_a_row_for_the_whole_year_is_no_month(header, pattern, whole):
    lines = table(header, MONTHS.strftime(pattern)).splitlines()
    series = read("\n".join([*lines[:4], f"{whole},9.5", *lines[4:]]))
    assert (series.values[:, 0].tolist(), list(series.index)) == (Y, list(MONTHS))
    assert "whole year" in series.notes[0] and whole.split(",")[-1] in series.notes[0]


@pytest.mark.parametrize(
    ("header", "pattern", "whole"),
    [
        ("year,month", "%Y,%b", "{},Avg"),
        ("year,month", "%Y,%m", "{},"),
        ("YYYYMM", "%Y%m", "{}13"),
        ("date", "%Y%m", "{}00"),
    ],
)
def test_any_mark_beside_all_twelve_months_is_the_year(header, pattern, whole):
    months = pd.date_range("2019-07", "2020-12", freq="MS")
    stamps = [*months[:6].strftime(pattern), whole.format(2019), *months[6:].strftime(pattern), whole.format(2020)]
    series = read(f"{header},y\n" + "".join(f"{stamp},{k % 7}.5\n" for k, stamp in enumerate(stamps)))
    assert list(series.index) == list(months) and "skipped 2 row(s) for a whole year" in series.notes[0]


def test_a_misspelt_month_is_not_taken_for_the_year():
    names = pd.date_range("2020-01", periods=12, freq="MS").strftime("%b").str.replace("Jun", "Jnu")
    assert len(read("year,month,y\n" + "".join(f"2020,{name},{k % 7}.5\n" for k, name in enumerate(names)))) == 12


@pytest.mark.parametrize(
    ("header", "form"),
    [("quarter", "{0}0{1}"), ("quarter", "{0}-0{1}"), ("Quartal", "{1}/{0}"), ("fyearq,fqtr", "{0},{1}")],
)
def test_a_name_tells_quarters_from_months(header, form):
    quarters = pd.date_range("2019-07", periods=6, freq="QS")
    assert list(read(table(header, [form.format(t.year, t.quarter) for t in quarters])).index) == list(quarters)
    assert list(read("quarter,y\n2020-01,1.5\n2020-04,2.5\n").index.month) == [1, 4]


def test_quartiles_are_no_quarters():
    with pytest.raises(DataError, match="'quartile' tells 4 series apart"):
        read("year,quartile,y\n" + "".join(f"{2020 + k // 4},{k % 4 + 1},{k}.5\n" for k in range(12)))


@pytest.mark.parametrize("header", ["ISO_YEAR,ISO_WEEK", "year,week_number"])
def test_weeks_under_a_longer_name(header):
    weeks = pd.date_range("2020-12-14", periods=6, freq="7D")
    assert list(read(table(header, weeks.strftime("%G,%V"))).index) == list(weeks)


def test_a_midnight_under_the_date_that_it_ends_is_named():
    with pytest.raises(DataError, match="write it as 24:00"):
        read(table("time", [f"2024-01-01 {hour % 24:02}:00" for hour in range(19, 25)]))


def test_a_thirteenth_month_of_a_study_is_kept():
    assert len(read(table("month", range(8, 14)))) == 6


@pytest.mark.parametrize("reverse", [False, True])
def test_the_hour_that_comes_twice_is_named(reverse):
    def night(frequency, start):
        return pd.date_range(f"2023-10-29 {start}", periods=6, freq=frequency, tz="Europe/Berlin")

    halves, hours = night("30min", "01:30"), night("h", "00:00")
    with pytest.raises(DataError, match="clocks go back"):
        read(table("time", halves.tz_localize(None), reverse))
    with pytest.raises(DataError, match="clocks go back"):
        as_series(Y, times=halves.tz_localize(None))
    flagged = [f"{time:%Y-%m-%d %H:%M},{'Y' if k == 3 else 'N'}" for k, time in enumerate(hours)]
    for text in (table("time", hours.tz_localize(None), reverse), table("time,repeated", flagged, reverse)):
        with pytest.raises(DataError, match="clocks go back"):
            read(text)
        assert read(text, sort=True).index.has_duplicates and len(read(text, index=0, by=0)) == 6
    assert list(read(table("time", halves, reverse)).index) == list(halves.tz_convert(None))


@pytest.mark.parametrize(
    ("header", "stamps", "cause"),
    [
        ("year,week", ["2017,51", "2017,52", "2017,53", "2018,1", "2018,2", "2018,3"], "row 4.*week 53.*ISO"),
        ("date,hour", [f"2023-11-05,{h}" for h in range(20, 26)], "row 7.*clocks"),
        ("period", ["2020 Q3", "2020 Q4", "2020 OCT", "2020 NOV", "2020 DEC", "2021 JAN"], "row 4.*no quarter"),
        ("date,Settlement Period", [f"2023-11-05,{k}" for k in range(40, 46)], "part of the time"),
        ("year,month,day", [f"2023,2,{d}" for d in range(25, 31)], "row 6, column 'day'.*not a date"),
    ],
)
def test_a_time_that_cannot_be_is_refused_with_its_cause(header, stamps, cause):
    with pytest.raises(DataError, match=cause):
        read(table(header, stamps))


def test_a_difference_across_an_absent_day_is_pointed_out():
    days = pd.date_range("2024-01-02", periods=7).delete(3)
    assert "1 difference(s) span" in read(table("date", days), transform="diff").notes[0]
