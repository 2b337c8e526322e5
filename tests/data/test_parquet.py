"""Typed values keep their type."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from tests.data.support import read
from torchtt_ssm import DataError, DataOptions, read_panel, read_series
from torchtt_ssm.data.header import Header

pytest.importorskip("pyarrow")
HOURS = pd.date_range("2024-10-27", periods=6, freq="h", tz="Europe/Berlin", name="when")  # 02:00 comes twice


@pytest.mark.parametrize("dtype", ["int64", "uint64", "Int64", "category"])
def test_labels_keep_all_their_digits(dtype):
    ids = [1234567890123456789 + k for k in range(3)]
    frame = pd.DataFrame({"id": pd.Series(ids * 2).astype(dtype), "t": [1, 1, 1, 2, 2, 2], "y": 0.5})
    assert list(read(frame.to_parquet(), reader=read_panel, by="id")) == [*map(str, ids)]


def test_the_zone_is_kept_and_bounds_are_in_it():
    content = pd.DataFrame({"y": np.arange(6.0)}, HOURS).to_parquet()
    series = read(content)
    assert list(series.index) == list(HOURS) and str(series.index.tz) == "Europe/Berlin"
    assert read(content, start="2024-10-27 01:00", end="2024-10-27 02:00").values[:, 0].tolist() == [1, 2, 3]
    assert len(read(content, end="2024-10-27")) == 6
    earlier = Header(("y",), kind="dates")  # of a run from a release that read such a file in UTC
    assert list(earlier.adopt(series).index) == list(HOURS.tz_convert(None))


def test_decimals_durations_lists_and_records():
    frame = pd.DataFrame(
        {"tags": [[1], [], [2]], "y": [Decimal("1.250"), None, Decimal("0.100")], "about": [{"a": 1}] * 3},
        pd.to_timedelta([0, 1, 3], unit="D").rename("age"),
    )
    series = read(frame.to_parquet(), columns=3, end=2)
    assert (series.names, series.times.tolist(), series.notes) == (("y",), [0, 1], ())
    np.testing.assert_array_equal(read(frame.to_parquet()).values[:, 0], [1.25, np.nan, 0.1])
    with pytest.raises(DataError, match="column 'tags': 'a list or a record'"):
        read(frame.to_parquet(), columns="tags")


def test_a_folder_of_parts(tmp_path):
    for site in ("007", "a%2Fb"):
        (folder := tmp_path / f"site={site}").mkdir()
        for k in (2, 10):
            pd.DataFrame({"y": [k + 0.5]}).to_parquet(folder / f"part-{k}.parquet")
    (tmp_path / "_SUCCESS").touch()
    panel = read_panel(tmp_path, DataOptions(by="site"))
    assert {k: s.values[:, 0].tolist() for k, s in panel.items()} == {"007": [2.5, 10.5], "a/b": [2.5, 10.5]}
    (tmp_path / "notes.txt").write_text("hello")
    with pytest.raises(DataError, match=r"notes\.txt in it is not Parquet"):
        read_series(tmp_path)
