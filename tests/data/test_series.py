import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_array_equal

from torchtt_ssm.data.series import DataError, as_series

DATES = pd.to_datetime(["1970-01-02", "1970-01-03", "1970-01-06"])


@pytest.mark.parametrize(
    "data",
    [
        [1, None, 3],
        [[1], [pd.NA], [3]],
        np.array([1, np.nan, 3], dtype=np.float32),
        np.ma.masked_equal([1, 2, 3], 2),
        torch.tensor([1, np.nan, 3], dtype=torch.bfloat16, requires_grad=True),
        list(torch.tensor([1, np.nan, 3], requires_grad=True)),
        pd.Series([1, None, 3], dtype="Int64"),
        pd.DataFrame({"y1": [1, None, 3]}, dtype="Float64"),
    ],
)
def test_every_container_gives_the_same_series(data):
    series = as_series(data)
    assert_array_equal(series.values, np.array([[1], [np.nan], [3]]), strict=True)
    assert (series.names, list(series.index), series.times) == (("y1",), [1, 2, 3], None)
    assert as_series(series) is series


@pytest.mark.parametrize(
    ("data", "times"),
    [
        (pd.Series([4, 5, 6], index=DATES), None),
        (pd.Series([4, 5, 6], index=DATES.tz_localize("UTC").tz_convert("Asia/Tokyo")), None),
        (pd.Series([4, 5, 6], index=DATES.to_period("D")), None),
        (pd.DataFrame({"Date": DATES.strftime("%Y-%m-%d"), "y": [4, 5, 6]}), None),
        (pd.DataFrame({"day": DATES, "y": [4, 5, 6]}), None),
        (pd.DataFrame({"day": DATES.date, "y": [4, 5, 6]}), None),
        (pd.DataFrame({"t": [1, 2, 5], "y": [4, 5, 6]}), None),
        ([4, 5, 6], torch.tensor([1.0, 2.0, 5.0])),
        ([4, 5, 6], list(DATES.date)),
    ],
)
def test_times(data, times):
    series = as_series(data, times=times)
    assert series.times.tolist() == [1, 2, 5]
    assert series.values.tolist() == [[4], [5], [6]]


@pytest.mark.parametrize("kind", ["date32[day]", "timestamp[us]", "timestamp[s, tz=Europe/Berlin]"])
def test_dates_that_arrow_holds(kind):
    dates = DATES.tz_localize("Europe/Berlin") if "tz" in kind else DATES
    column = pd.Series(dates.date if "date" in kind else dates).astype(f"{kind}[pyarrow]")
    for data in (pd.DataFrame({"day": column, "y": [4, 5, 6]}), pd.Series([4, 5, 6], pd.Index(column))):
        index = as_series(data).index
        assert isinstance(index, pd.DatetimeIndex) and list(index) == list(dates)


def test_text_whose_offsets_differ():
    hours = pd.date_range("2024-03-31", periods=4, freq="h", tz="Europe/Berlin")
    assert list(as_series(pd.Series(0.5, hours.astype(str))).index) == list(hours)
    days = pd.date_range("2024-03-30", periods=4, tz="Europe/Berlin")
    assert list(as_series(pd.Series(0.5, days.astype(str))).index) == list(days.tz_localize(None))
    with pytest.raises(DataError, match="row 2 has no offset"):
        as_series([1, 2], times=["2024-01-01 10:00+01:00", "2024-01-01 11:00"])


def test_a_slice_counts_rows_wherever_it_lies_and_says_so_if_they_may_be_years():
    y = pd.Series(np.arange(2000.0))
    assert as_series(y[10:20]).times is None and not as_series(y[10:20]).notes
    assert as_series(y[1990:1993]).times is None and "give it a name" in as_series(y[1990:1993]).notes[0]
    for named in (y[1990:1993].rename_axis("year"), pd.Series([1, 2, 3], [1990, 1991, 1992])):
        assert as_series(named).times.tolist() == [1990, 1991, 1992]


def test_columns_by_name():
    series = as_series(pd.DataFrame({"y": [4, 5], "u": [0, 1], "day": [1, 3]}), times="day", covariates="u")
    assert (series.names, series.covariate_names, series.times.tolist()) == (("y",), ("u",), [1, 3])


def test_values_are_copied_and_covariates_named():
    data = np.ones((2, 2))
    series = as_series(data, covariates=pd.DataFrame({"dose": [0, 1]}))
    data[:] = 0
    assert series.values.all()
    assert (series.covariates.tolist(), series.covariate_names) == ([[0], [1]], ("dose",))


def test_numbers_named_like_a_time_are_not_dropped():
    weather = pd.DataFrame({"T": [18, 19, 20], "rain": [0, 1, 0]})
    assert as_series([4, 5, 6], covariates=weather).covariate_names == ("T", "rain")
    assert as_series(weather.set_axis(DATES)).names == ("T", "rain")


@pytest.mark.parametrize("index", [DATES, pd.Index([1, 2, 5]), pd.Index([0.5, 1.0, 4.0], name="t")])
def test_covariates_on_another_index_are_refused(index):
    y, u = pd.Series([4, 5, 6], index), pd.Series([7, 8, 9], index)
    assert as_series(y, covariates=u).covariates.tolist() == [[7], [8], [9]]
    assert as_series(y, covariates=u[::-1].to_numpy()).covariates.tolist() == [[9], [8], [7]]
    with pytest.raises(DataError, match="row 1 of covariates is at"):
        as_series(y, covariates=u[::-1])


def test_covariates_are_compared_by_their_dates_and_not_by_a_row_count():
    frame = pd.DataFrame({"date": DATES.strftime("%Y-%m-%d"), "y": [4, 5, 6], "u": [7, 8, 9]}, index=[0, 2, 3])
    y = pd.Series([4, 5, 6], DATES)
    for data in (y, frame[["date", "y"]]):
        for covariates in (frame[["u"]], frame[["date", "u"]]):
            assert as_series(data, covariates=covariates).covariates.tolist() == [[7], [8], [9]]
    with pytest.raises(DataError, match="row 1 of covariates is at 1970-01-06"):
        as_series(y, covariates=frame[["date", "u"]][::-1])


@pytest.mark.parametrize(
    ("data", "extra", "message"),
    [
        ([1, np.inf], {}, "row 2, column 'y1' of data is infinite"),
        (pd.DataFrame({"city": ["Graz"]}), {}, "'city' of data is not numeric"),
        ([1j], {}, "not numeric"),
        (np.ones((2, 2, 2)), {}, r"shape \(T,\) or \(T, n\)"),
        ([[1, 2], [3]], {}, "differ in length"),
        ([], {}, "empty"),
        ([1, 2], {"times": [3, 2]}, "must increase, but row 2"),
        ([1, 2], {"times": [3]}, "one for each step"),
        ([1, 2], {"times": [3, np.nan]}, "row 2 is missing"),
        ([1, 2], {"times": ["01/02/2024", "01/03/2024"]}, "pandas.to_datetime"),
        ([1, 2], {"covariates": [0, None]}, "row 2, column 'u1' of covariates is missing"),
        ([1, 2], {"covariates": [0]}, "1 rows but data has 2"),
    ],
)
def test_errors(data, extra, message):
    with pytest.raises(DataError, match=message):
        as_series(data, **extra)
