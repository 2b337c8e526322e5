import re
from datetime import date

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.data.support import read
from torchtt_ssm.data.options import on_command_line
from torchtt_ssm.data.reading import DataError, read_series
from torchtt_ssm.data.series import as_series
from torchtt_ssm.data.writing import series_to_csv

NAN = np.nan
CLEAN = "date,price,café\n2024-01-02,1234.5,-0.25\n2024-01-03,,\n2024-01-15,987.25,3.0\n"
QUICK = settings(derandomize=True, database=None, deadline=None, max_examples=100)


SAVED = {
    **{name: CLEAN.encode(name) for name in ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ["\r\n", "\r", "\r\r\n", "\n\n", ",\n"]},
    **{f"delimiter {mark!r}": CLEAN.replace(",", mark) for mark in ["\t", ";", "|", ", "]},
    **{f"missing {word}": CLEAN.replace(",,", f",{word},{word}") for word in ["NA", "nan", "#N/A", "NULL", "-", "."]},
    "spaces": CLEAN.replace(",,", ",NA,NA").replace(",", "   "),
    "savetxt": "# " + CLEAN.replace(",,", ",nan,nan").replace(",", " "),
    "german": "date;price;café\n02.01.2024;1.234,5;-0,25\n03.01.2024;;\n15.01.2024;987,25;3\n",
    "french": "date;price;café\n02/01/2024;1\u202f234,5;−0,25\n03/01/2024;;\n15/01/2024;987,25;3\n",
    "american": 'date,price,café\n1/2/2024,"$1,234.50",(25%)\n1/3/2024,,\n1/15/2024,$987.25,300%\n',
    "spaced dates": "date price café\n2 Jan 2024 1234.5 -0.25\n3 Jan 2024 NA NA\n15 Jan 2024 987.25 3\n",
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "title and note": f"Prices 2024,,\nExported,2024-02-01\n\n{CLEAN}\n,,\n(c) 2024, The Exchange\n",
    "units and total": CLEAN.replace("café\n", "café\n,EUR,kg\n") + "Total,2221.75,2.75\n",
    "rule": CLEAN.replace("café\n", "café\n-,-,-\n"),
    "newest first": "date,price,café\n" + "\n".join(CLEAN.splitlines()[:0:-1]),
    "date last": "price,café,date\n1234.5,-0.25,2024-01-02\n,,2024-01-03\n987.25,3,2024-01-15\n",
}


@pytest.mark.parametrize("how", SAVED)
def test_a_file_as_people_save_it_equals_the_clean_one(how):
    assert series_to_csv(read(SAVED[how])) == CLEAN


@pytest.mark.parametrize(
    ("how", "note"),
    [
        ("cp1252", "--encoding"),
        ("title and note", "row 1 ('Prices 2024') above"),
        ("units and total", "row 6 ('Total 2221.75 2.75') below"),
        ("line end '\\n\\n'", "3 blank row"),
        ("newest first", "reversed"),
    ],
)
def test_what_was_changed_is_reported(how, note):
    assert note in " ".join(read(SAVED[how]).notes)
    assert read(CLEAN).notes == ()


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        *[
            (cell, "2024-01-31")
            for cell in ["2024/1/31", "31-JAN-24", "January 31st, 2024", "Wed, 31 Jan 2024", "31JAN2024", "20240131"]
        ],
        *[(cell, "2024-04-01") for cell in ["2024-04", "Apr 2024", "2024Q2", "2024-04-01 00:00:00+09:00"]],
        *[(cell, "2024-01-31 13:30") for cell in ["1/31/2024 1:30 PM", "2024-01-31T14:30+01:00"]],
    ],
)
def test_date_spellings(cell, expected):
    assert read(f'Date,y\n"{cell}",1\n').index[0] == pd.Timestamp(expected)


@pytest.mark.parametrize(
    ("content", "message", "flags", "values"),
    [
        ("date,y\n01/02/2024,1\n02/01/2024,2", "row 2, column 'date'.*--date_order", {"date_order": "dmy"}, [2, 1]),
        ("date,y\n45293,1\n45294,2", "row 2, column 'date'.*--date_order serial", {"date_order": "serial"}, [1, 2]),
        ("t;y\n1;1,234\n2;2,500", "row 2, column 'y'.*--decimal", {"decimal": "point"}, [1234, 2500]),
        ("t;y\n1;1.234\n2;2.500", "row 2, column 'y'.*--decimal", {"decimal": "comma"}, [1234, 2500]),
        ("y\n987\n1.234", "row 3, column 'y'.*--decimal", {"decimal": "point"}, [987, 1.234]),
        ("1,5\n2,25", "row 1, column 1.*--delimiter", {"delimiter": "none"}, [1.5, 2.25]),
        ("y\n1\n\n3\n\n", "row 3.*--blank_rows", {"blank_rows": "missing"}, [1, NAN, 3]),
        ("y\n\n1\n3", "row 2.*--blank_rows", {"blank_rows": "skip"}, [1, 3]),
        (",\n1.5,1\n2.7,5", "row 1.*--blank_rows", {"blank_rows": "missing"}, [NAN, NAN, 1.5, 1, 2.7, 5]),
        ("\n\n1.5\n2.5", "row 1.*--blank_rows", {"blank_rows": "missing"}, [NAN, NAN, 1.5, 2.5]),
        ("date,y\nMar-02,1\nMar-01,2", "row 2, column 'date'.*--date_order mdy", {"date_order": "mdy"}, [2, 1]),
        ("y\n-\n1", "row 2.*--blank_rows", {"blank_rows": "missing"}, [NAN, 1]),
        ("a,b\n1,2\n,\n3,4", "row 3.*--blank_rows", {"blank_rows": "missing"}, [1, 2, NAN, NAN, 3, 4]),
        ("0,1\n0.5,1.5\n2.5,3", "row 1.*--header", {"header": 1}, [0.5, 1.5, 2.5, 3]),
        ("t,y\n1,5\n3,7\n2,6", "row 4, column 't'.*--sort", {"sort": True}, [5, 6, 7]),
        ("T,y\n20,5\n20,7", "row 3, column 'T'.*repeats row 2.*--index", {"index": 0}, [20, 5, 20, 7]),
        ("t,y\n1,5\n2,gap\n3,7", "row 3, column 'y'.*--missing", {"missing": ("gap",)}, [5, NAN, 7]),
        ("t,y\n1,5\n2,6\nRows,2", "row 4.*--last_row 3", {"last_row": 3}, [5, 6]),
    ],
)
def test_ambiguity_names_the_flag_that_settles_it(content, message, flags, values):
    with pytest.raises(DataError, match=message):
        read(content)
    assert_array_equal(read(content, **flags).values.ravel(), values)


@pytest.mark.parametrize(
    ("content", "flags", "values"),
    [
        ("t,a,b\n1,,\n2,3,4\n3,,\n", {}, [[NAN, NAN], [3, 4], [NAN, NAN]]),
        ("y\nNA\nNA\nNA", {}, [[NAN]] * 3),
        ("a,b\nNA,NA\nNA,NA\nSource: the lab", {}, [[NAN, NAN]] * 2),
        ("y\ngap\ngap", {"missing": "gap"}, [[NAN]] * 2),
        ("year,y\n,-\n2024,1\n2023,2", {}, [[2], [1]]),
        ("sep=;\n1.5\n2.5", {}, [[1.5], [2.5]]),
        ("t;y\n1;-99.9\n2;1,5", {"missing": -99.9}, [[NAN], [1.5]]),
        ("name,t,y\nSUM,1,5\nSUM,2,6\nTotal,,11", {}, [[5], [6]]),
        ("Time,Date,y\n10:00,2024-01-02,1\n09:00,2024-01-02,2", {"index": "Date"}, [[2], [1]]),
        ("year,month,y\n2024,2,1\n2024,1,2", {"covariates": "month"}, [[2], [1]]),
        ("t,a\n1,\n2,\n", {}, [[NAN], [NAN]]),
        ('y\n""\n1\nNA\n', {}, [[NAN], [1], [NAN]]),
        ('Report\n""\ny\n1\n""\n', {}, [[1], [NAN]]),
        ("y\n1,5\n2,25\n3\n", {}, [[1.5], [2.25], [3]]),
        ("Series 1\n1.5\n2\n", {}, [[1.5], [2]]),
        ("a,b\n1,5\n2,25\n", {}, [[1, 5], [2, 25]]),
        ("1 0,5\n2 0,25\n", {}, [[1, 0.5], [2, 0.25]]),
        ("a;b\n1.234;0,5\n2.500;1\n", {}, [[1234, 0.5], [2500, 1]]),
        (",y\n0,1.5\n1,2.5\n", {}, [[1.5], [2.5]]),
        ("t,y\n1,-999.0\n2,4\n", {"missing": (-999,)}, [[NAN], [4]]),
        ("date,time,y\n2024-01-02,09:00,1\n2024-01-02,10:00,2\n", {}, [[1], [2]]),
        ("t,цена\n1,2\n".encode("cp1251"), {"encoding": "cp1251", "columns": ("ЦЕНА",)}, [[2]]),
        (CLEAN, {"columns": (3, "PRICE"), "start": "15 Jan 2024"}, [[3, 987.25]]),
        ("date,y\n2024-01-02 18:00,1\n2024-01-03 18:00,2\n", {"end": "2024-01-02"}, [[1]]),
        ("y\n5\n6\n8\n9\n", {"start": 2, "end": 3, "transform": "diff"}, [[2]]),
    ],
)
def test_values(content, flags, values):
    assert_array_equal(read(content, **flags).values, np.array(values, dtype=float), strict=True)


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("", {}, "empty"),
        ("t,y\n", {}, "no rows of numbers"),
        (b"\x01\x02 binary", {}, "not delimited text"),
        ("t,y\n1,\x1b[1m5\n", {}, "row 2 holds the control character"),
        ("t,y\n1,up\n2,down\n", {}, "row 2, column 'y'.*no column of numbers"),
        ("t,y\n1,inf\n2,3\n", {}, "row 2, column 'y'"),
        ("t,y\n1,2\n2,10²\n", {}, "row 3, column 'y'"),
        ("t,y\n1,2\n2,1e999\n", {}, "row 3, column 'y'"),
        ("t;y\n1;1.5\n2;2,5\n", {}, "row 3, column 'y'.*one mark"),
        ("t,y\n1,5%\n2,6\n", {}, "row 3, column 'y'.*percent"),
        ("t,y\n1,1,234.5\n2,1,240.5\n", {}, "quotes around numbers"),
        ("t,a,b\n1,2,3\n2,4,5\n3,6", {}, "row 4.*2 cell"),
        ('t,y\n1,2\n2,"3\n3,4\n', {}, "row 3.*quotes"),
        ("y\nca. 3\n4\n5\n", {}, "row 2"),
        ("y\n3\n4\n5 kg\n", {}, "row 4"),
        ("t,y\n1,2\n,3\n3,4\n", {}, "row 3, column 't'.*missing"),
        ("date,y\n0001-01-01 00:10+05:00,1\n", {}, "row 2"),
        (CLEAN + "2024-02-30,1,2\n", {}, "row 5"),
        (CLEAN, {"columns": ("cost",)}, "no column among: 1 'date', 2 'price'"),
        (CLEAN, {"columns": (1,)}, "used twice"),
        (CLEAN, {"covariates": ("price",)}, "row 3, column 'price'.*--covariates"),
        (CLEAN, {"transform": "log-returns"}, "row 2, column 'café'.*not positive"),
        (CLEAN, {"transform": "logs"}, "--transform must be one of"),
        (CLEAN, {"start": "2025"}, "no rows lie between"),
        (CLEAN, {"start": "01/02/2024"}, "--start.*2024-01-31"),
        (CLEAN, {"encoding": "ascii"}, "--encoding"),
        ("y\n1\n1\n", {"standardize": True}, "two different values"),
    ],
)
def test_refusals(content, flags, message):
    with pytest.raises(DataError, match=message):
        read(content, **flags)


def test_a_missing_file(tmp_path):
    with pytest.raises(DataError, match=r"absent\.csv"):
        read_series(tmp_path / "absent.csv")


def test_standardised_returns_from_a_headless_price_list():
    prices = np.random.default_rng(0).uniform(900, 1100, 30).round(2)
    days = pd.bdate_range("2020-01-01", periods=30)
    lines = [f"{day:%d %b %Y}\t1,000,000\t{price:,.2f}" for day, price in zip(days, prices, strict=True)]
    flags = {"start": str(days[3].date()), "end": str(days[25].date()), "transform": "log-returns"}
    series = read("\n".join(reversed(lines)), columns=(3,), standardize=True, **flags)
    returns = np.diff(np.log(prices[3:26]))
    assert_allclose(series.values[:, 0], (returns - returns.mean()) / returns.std(ddof=1))
    assert list(series.index) == list(days[4:26])
    assert series.times[0] == (days[4].date() - date(1970, 1, 1)).days


def test_day_numbers_and_weekdays_are_not_observations():
    rows = "7 2024/01/04 Thu 0.59\n8 2024/01/05 Fri 0.58\n11 2024/01/08 Mon 0.6\n"
    series = read(f"Rates of the bank\nDay Y/M/D Wdy A/B\n{rows}(C) 2024 by the bank, Graz, Austria\n")
    assert (series.names, len(series), len(series.notes)) == (("A/B",), 3, 4)


DAYS = ["2024-01-30", "2024-01-31", "2024-02-01"]
MONTHS = ["2023-12-01", "2024-01-01", "2024-02-01"]
HOURS = ["2024-01-30 22:00", "2024-01-30 23:00", "2024-01-31 00:00"]


@pytest.mark.parametrize("flags", [{}, {"columns": "y"}])
@pytest.mark.parametrize(
    ("header", "stamps", "index"),
    [
        *[(name, "20240130|20240131|20240201", DAYS) for name in ["Datum", "Date (UTC)", "<DATE>", "TradeDate", "id"]],
        ("date", "30012024|31012024|1022024", DAYS),
        ("Tag", "30. Januar 2024|31. Jan 2024|1. Februar 2024", DAYS),
        ("Datum", "1. Mär 2024|1. Mai 2024|3. Okt 2024", ["2024-03-01", "2024-05-01", "2024-10-03"]),
        ("date", "202312|202401|202402", MONTHS),
        ("Month", "Dec-23|Jan-24|Feb-24", MONTHS),
        ("Period", "2023M12|2024M01|2024M02", MONTHS),
        ("Quarter", "Q4 2023|Q1 2024|Q2 2024", ["2023-10-01", "2024-01-01", "2024-04-01"]),
        ("Year,Month", "2023,Dec|2024,Jan|2024,Feb", MONTHS),
        ("Year,Month", "2023.0,12.0|2024.0,1.0|2024.0,2.0", MONTHS),
        ("day,month,year", "30,1,2024|31,1,2024|1,2,2024", DAYS),
        ("year,month,day,hour", "2024,1,30,22|2024,1,30,23|2024,1,31,0", HOURS),
        ("Time,Date", "22:00,2024-01-30|23:00,2024-01-30|00:00,2024-01-31", HOURS),
        ("<DATE>,<TIME>", "20240130,22:00|20240130,23:00|20240131,00:00", HOURS),
        ("date", "2024-01-30 17:00 EST|2024-01-30 19:00 EDT|2024-01-31 01:00 CET", HOURS),
        ("ticker,date", "SUM,2024-01-30|SUM,2024-01-31|SUM,2024-02-01", DAYS),
        ("Year", "2022|2023|2024", [2022, 2023, 2024]),
        (",Year", "2,2022|1,2023|0,2024", [2022, 2023, 2024]),
        ("timestamp", "1700000000|1700000060|1700000120", [1700000000, 1700000060, 1700000120]),
    ],
)
def test_newest_first_is_turned_round_however_the_time_is_written(header, stamps, index, flags):
    rows = [f"{stamp},{y}" for stamp, y in zip(stamps.split("|"), [3.5, 1.5, 2.5], strict=True)]
    series = read("\n".join([f"{header},y", *rows[::-1]]), **flags)
    assert series.values.tolist() == [[3.5], [1.5], [2.5]]
    assert list(series.index) == [pd.Timestamp(stamp) if isinstance(stamp, str) else stamp for stamp in index]
    assert "reversed" in " ".join(series.notes)


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("day,y\n3,5\n2,7\n1,6", {}, "row 3, column 'day'.*downwards.*--index 1"),
        ("day,y\n3,5\n2,7\n1,6", {"covariates": "day"}, "row 3, column 'day'.*downwards"),
        ("year,run,y\n2024,1,5\n2023,52,7\n2023,51,6", {}, "row 3, column 'year'.*downwards"),
        ("Week,y\nW03,5\nW02,7\nW01,6", {}, "row 2, column 'Week'.*--index 0"),
        ("Fecha,y\n3 ene 2024,5\n2 ene 2024,7\n1 ene 2024,6", {}, "row 2, column 'Fecha'.*--index"),
        ("date,y\n" + "".join(f"2024-01-03 10:00 IST,{y}\n" for y in "576"), {}, "row 2, column 'date'.*--index"),
        ("day,y\n11,5\n12,7\n13,6", {"end": 3}, "row 2, column 'day'.*--end would count steps.*--index 1"),
    ],
)
def test_a_time_that_is_not_understood_stops_the_reading(content, flags, message):
    with pytest.raises(DataError, match=message):
        read(content, columns="y", **flags)
    assert read(content, columns="y", index=0, **flags).values.ravel().tolist() == [5, 7, 6]


@pytest.mark.parametrize(
    ("content", "flags", "note"),
    [
        ("n,y\n1,5\n2,3\n3,4", {}, "counts up by one.*--index 1"),
        ("n,y\n1,5\n2,3\n3,4", {"columns": "y"}, "counts up by one.*--index 1"),
        ("n,y\n3,5\n2,3\n1,4", {}, "runs downwards.*--index 1"),
        ("n,y\n9.5,5\n4,3\n1,4", {"columns": "y"}, "runs downwards.*--index 1"),
        ("y,day\n5,1\n3,2\n4,5", {"columns": "y"}, "named like a time.*--index 2"),
        ("n,y\nW3,5\nW2,3\nW1,4", {"columns": "y"}, "may hold times.*--index 0"),
        ("time,y\n45304.25,5\n45304.5,3", {}, "spreadsheet dates, pass --date_order serial"),
        ("y\n5\n3\n4", {"end": 2022}, "--end 2022 counts steps"),
    ],
)
def test_a_column_that_may_be_the_index_is_pointed_out(content, flags, note):
    assert re.search(note, " ".join(read(content, **flags).notes))


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        ("S,I\n99,1\n95,4\n80,9", {}),
        ("Year High,Sales per day\n2024,9\n2020,5\n2019,4", {}),
        ("T,y\n21,5\n20,3\n22,4", {"covariates": "T"}),
        ("n,y\n3,5\n2,3\n1,4", {"index": 0}),
    ],
)
def test_measurements_are_not_taken_for_times(content, flags):
    series = read(content, **flags)
    assert (series.times, series.notes) == (None, ())


@pytest.mark.parametrize(
    ("content", "end"),
    [
        ("Year,y\n2021,5\n2022,3\n2023,4", "2022"),
        ("day,y\n20240101,5\n20240102,3\n20240103,4", "20240102"),
        ("date,y\n2024-01-01,5\n2024-03-31,3\n2024-04-01,4", "Q1 2024"),
        ("date,y\n2024-01-01,5\n2024-03-31,3\n2024-04-01,4", "2024M03"),
    ],
)
def test_the_end_is_written_as_the_index_is(content, end):
    assert read(content, columns="y", end=end).values.ravel().tolist() == [5, 3]


def test_the_order_of_two_digit_fields():
    assert read("date,y\n03-Jan-24,1\n04-Jan-24,2").index[0] == pd.Timestamp("2024-01-03")
    for first, second in [("24-Jan-03", "24-Jan-04"), ("240103", "240104")]:
        content = f"date,y\n{first},1\n{second},2"
        with pytest.raises(DataError, match=r"row 2, column 'date'.*--date_order ymd"):
            read(content)
        assert read(content, date_order="ymd").index[0] == pd.Timestamp("2024-01-03")


def test_a_missing_code_is_for_the_observations():
    series = read("t,y,u\n0,1,0\n1,0.0,1\n2,2,0\n", missing=0, covariates="u")
    assert series_to_csv(series) == "t,y,u\n0,1.0,0.0\n1,,1.0\n2,2.0,0.0\n"
    assert "column 'u': read 0 as a number" in series.notes[0]
    for mark in ("gap", "-999"):
        with pytest.raises(DataError, match=f"row 3, column 'u': '{mark}' is missing"):
            read(f"t,y,u\n1,5,0\n2,6,{mark}\n", missing=mark, covariates="u")


def test_covariates_stay_on_their_rows_untransformed():
    series = read("t,y,pulse\n1,1,\n2,3,FALSE\n4,7,TRUE\n", covariates=("pulse",), transform="diff")
    assert series_to_csv(series) == "t,y,pulse\n2,2.0,0.0\n4,4.0,1.0\n"


def test_a_grown_file_keeps_its_standardisation():
    old = read("y\n1\n2\n3\n", standardize=True)
    new = read("y\n1\n2\n3\n10\n", old.standardization, standardize=True)
    assert new.values[:, 0].tolist() == [-1, 0, 1, 8]
    assert new.standardization == old.standardization


def test_names_that_start_like_formulas_stay_text():
    series = read("t,=A1+B1,@rate,-x\n1,2,3,-4\n")
    assert series_to_csv(series) == "t,'=A1+B1,'@rate,'-x\n1,2.0,3.0,-4.0\n"
    assert read(series_to_csv(series)).names == series.names


@QUICK
@given(st.lists(st.tuples(*[st.floats(allow_infinity=False)] * 2), min_size=1, max_size=6), st.booleans())
def test_what_is_written_reads_back_exactly(rows, dated):
    series = as_series(rows, times=pd.date_range("2024-01-01", periods=len(rows), freq="7h") if dated else None)
    again = read(series_to_csv(series))
    assert_array_equal(again.values, series.values)
    assert list(again.index) == list(series.index)


@QUICK
@given(
    rows=st.dictionaries(st.dates(date(1970, 1, 1), date(2060, 1, 1)), st.integers(-(10**7), 10**7), min_size=1),
    spelling=st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%y-%m-%d", "%b %d, %Y"]),
    marks=st.sampled_from([",.", ".,", " ,", "'."]),
    places=st.sampled_from([0, 2, 3]),
)
def test_a_local_spelling_is_read_right_or_refused(rows, spelling, marks, places):
    days = sorted(rows)
    values = [rows[day] / 10**places for day in days]
    cells = [f"{value:,.{places}f}".translate(str.maketrans(",.", marks)) for value in values]
    try:
        lines = [f"{day:{spelling}};{cell}\n" for day, cell in zip(days, cells, strict=True)]
        series = read("date;y\n" + "".join(lines), missing="none")
    except DataError as error:
        assert "--decimal" in str(error) or "--date_order" in str(error)
    else:
        assert (list(series.index.date), series.values[:, 0].tolist()) == (days, values)


@QUICK
@given(st.lists(st.sampled_from([*'\n\n\n,,;\t "#-t', "1", "2.5", "NA", "y", "1/2/2024", "2024-01-31", " 9:30"])))
@example(['"NA 9:30,",y\n-'])
def test_any_text_gives_a_series_or_a_data_error(pieces):
    try:
        series = read("".join(pieces))
    except DataError:
        return
    assert series.values.shape == (len(series.index), len(series.names))


@pytest.mark.parametrize(
    ("content", "arguments"),
    [
        ("t;y\n1;1,234\n2;2,500", ["decimal='point'", "decimal='comma'"]),
        ("t,y\n1,5\n3,7\n2,6", ["sort=True", "index=..."]),
        ("t,Sensor ID,y\n1,1,5\n2,2,6\n3,1,5\n4,2,7", ["by='Sensor ID'", "by=0"]),
        ("t,y\n1,5\n2,6\n3,-99.99\n4,7", ["missing=-99.99", "missing='none'"]),
    ],
)
def test_options_are_named_in_the_terms_of_the_caller(content, arguments):
    with pytest.raises(DataError) as python:
        read(content)
    assert all(f"DataOptions({argument})" in str(python.value) for argument in arguments)
    with on_command_line(), pytest.raises(DataError) as shell:
        read(content)
    assert "DataOptions" not in str(shell.value)
