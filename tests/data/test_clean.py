"""The direct path for long, tidy text gives what reading cell by cell gives."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.data.support import read
from torchtt_ssm import DataError, DataOptions, read_panel
from torchtt_ssm.data import reading
from torchtt_ssm.data.files import clean, limits
from torchtt_ssm.data.writing import panel_to_csv

RNG, DATES = np.random.default_rng(0), pd.date_range("2024-01-01", periods=40, freq="7h")
TIMES = {
    "date": DATES.astype(str),
    "when": DATES.tz_localize("Europe/Berlin").astype(str),
    "stamp": DATES.strftime("%Y%m%d%H"),
    "ts": DATES.as_unit("s").asi8,
    "t": np.arange(40) / 4,
}
VALUES = {"y": RNG.normal(size=40), "n": RNG.poisson(5, 40), "site": ["007", "7"] * 20}
DAMAGE = [
    "",
    "NA",
    "-",
    "inf",
    "-9999",
    "1,5",
    '"1,5"',
    "5%",
    "3 # checked",
    "x",
    "\n",
    "\n# a, b\n",
    "1\r2",
    " 2 ",
    '"',
]


@pytest.fixture(autouse=True, scope="module")
def short_files_count_as_long():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(clean, "HEAD_BYTES", 200)
        patch.setattr(clean, "TAIL_BYTES", 100)
        yield


def outcome(content):
    try:
        panel = read(content, reader=read_panel, by="site")
    except DataError as error:
        return str(error).split(": ", 1)[1].replace(".0'", "'")  # A typed number is quoted as a float.
    return panel_to_csv(panel), panel.notes, [series.open_end for series in panel.values()]


def text(time, delimiter=","):
    return pd.DataFrame({time: TIMES[time]} | VALUES).to_csv(index=False, sep=delimiter)


@settings(derandomize=True, database=None, deadline=None, max_examples=120)
@given(
    st.sampled_from(list(TIMES)),
    st.sampled_from(",;\t"),
    st.lists(st.tuples(st.integers(1, 40), st.integers(0, 3), st.sampled_from(DAMAGE)), max_size=2),
    st.sampled_from(["", "Title\n", "# made today\n"]),
    st.sampled_from(["", "\n", "\r\n\r\n", "\nTotal,1,2,\n", "\n,,,\n"]),
)
def test_both_paths_agree(time, delimiter, damage, title, end):
    rows = [line.split(delimiter) for line in text(time, delimiter).splitlines()]
    for i, j, cell in damage:
        rows[i][j] = cell
    content = title + "\n".join(map(delimiter.join, rows)) + end
    directly = outcome(content)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reading, "read_clean", lambda *given: None)
        assert directly == outcome(content)


@pytest.mark.parametrize("time", TIMES)
def test_a_tidy_file_is_read_directly_and_exactly_within_higher_limits(time, monkeypatch):
    assert clean.read_clean(text(time).encode(), DataOptions(), []).columns[1].is_numeric
    monkeypatch.setitem(limits.CELL_BY_CELL, "rows", 30)
    assert read(text(time), by=0).values[:, 0].tolist() == VALUES["y"].tolist()
    with pytest.raises(DataError, match=r"limit of 30 rows.*clean CSV"):
        read(text(time) + "Source: the lab\n", by=0)


@pytest.mark.parametrize("row", ["1.5\r2.5,3.5", "1.5", "1.5,2.5,3.5"])
def test_a_row_of_another_length_is_not_padded(row):
    with pytest.raises(DataError, match="row 102"):
        read("\n".join(["a,b", *["0.5,0.25"] * 100, row, *["0.5,0.25"] * 100]))


def test_a_code_in_a_long_column_is_found():
    values = RNG.normal(size=5000)
    values[4321] = -9999
    with pytest.raises(DataError, match=r"row 4323, column 'y'.*--missing=-9999"):
        read(pd.DataFrame({"y": values}).to_csv(index=False))
