import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from torchtt_ssm.data.files.limits import LIMITS
from torchtt_ssm.data.reading import DataError, DataOptions, read_series
from torchtt_ssm.data.writing import series_to_csv


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


def test_a_table_away_from_the_corner_of_a_sheet(tmp_path):
    rows = [["Report"], [], [None, "Date", "y"]]
    rows += [[None, datetime(2024, 1, day), y] for day, y in [(2, 1.234), (3, None), (4, "#N/A"), (5, "2,5")]]
    series = read_series(workbook(tmp_path, about=[["Read me"]], data=[*rows, [], ["Source: the lab"]]))
    assert series_to_csv(series) == "Date,y\n2024-01-02,1.234\n2024-01-03,\n2024-01-04,\n2024-01-05,2.5\n"


def test_several_sheets_need_a_choice(tmp_path):
    path = workbook(tmp_path, north=[["y"], [1]], south=[["y"], [2]])
    with pytest.raises(DataError, match=r"--sheet.*'north', 'south'"):
        read_series(path)
    for sheet in ("South", 3):
        assert read_series(path, DataOptions(sheet=sheet)).values.item() == 2


def test_a_formula_gives_its_stored_result_or_an_error(tmp_path):
    path = workbook(tmp_path, data=[["t", "y"], [1, 2], [2, "=B2*2"]])
    with pytest.raises(DataError, match=r"row 3, column 'y'.*formula"):
        read_series(path)
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as saved:
        for name in source.namelist():
            saved.writestr(name, source.read(name).replace(b"<v />", b"<v>4</v>").replace(b"<v></v>", b"<v>4</v>"))
    assert read_series(tmp_path / "saved.xlsx").values.tolist() == [[2], [4]]


@pytest.mark.parametrize("array", [np.arange(3), np.array([[np.nan, np.nan], [0, 1], [1.5, np.nan]], order="F")])
def test_arrays(tmp_path, array):
    np.save(tmp_path / "y.npy", array)
    series = read_series(tmp_path / "y.npy")
    assert_array_equal(series.values, array.reshape(3, -1))
    assert series.times is None


@pytest.mark.parametrize("array", [np.array([{}]), np.ones((2, 2, 2)), np.array([1j]), np.ones(0)])
def test_unsuitable_arrays(tmp_path, array):
    np.save(tmp_path / "y.npy", array)
    with pytest.raises(DataError, match="real numbers in shape"):
        read_series(tmp_path / "y.npy")


def test_truncated_files(tmp_path):
    np.save(tmp_path / "y.npy", np.ones(50))
    for path in (tmp_path / "y.npy", workbook(tmp_path, data=[[1]])):
        path.write_bytes(path.read_bytes()[:-100])
        with pytest.raises(DataError, match=r"damaged|not a readable"):
            read_series(path)


@pytest.mark.parametrize("limit", LIMITS)
def test_limits(tmp_path, monkeypatch, limit):
    paths = [workbook(tmp_path, data=[[1.5] * 4] * 4), tmp_path / "y.npy", tmp_path / "y.csv"]
    np.save(paths[1], np.ones((4, 4)))
    paths[2].write_text("1.5,1.5,1.5,1.5\n" * 4)
    monkeypatch.setitem(LIMITS, limit, 3)
    for path in paths[2:] if "line" in limit else paths[: 1 if "unpacked" in limit else None]:
        with pytest.raises(DataError, match=f"limit of 3 {limit};"):
            read_series(path)


@pytest.mark.parametrize("cell", ["XFD1", "XFD3", "A20000"])
def test_a_formatted_empty_cell_does_not_count(tmp_path, monkeypatch, cell):
    monkeypatch.setitem(LIMITS, "rows", 100)
    book = openpyxl.load_workbook(path := workbook(tmp_path, data=[["t", "y"], [1, 2.5], [2, 3.5]]))
    book["data"][cell].font = openpyxl.styles.Font(bold=True)
    book.save(path)
    assert read_series(path).values.tolist() == [[2.5], [3.5]]
