import bz2
import gzip
import io
import lzma
import sys
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pytest

from tests.data.support import read
from torchtt_ssm import DataError, read_panel
from torchtt_ssm.data.files.limits import LIMITS

TEXT = b"t,y\n1,2.5\n2,3.5\n"


def zipped(files):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def tarred(content):
    stream, entry = io.BytesIO(), tarfile.TarInfo("a.csv")
    entry.size = len(content)
    with tarfile.open(fileobj=stream, mode="w:gz") as archive:
        archive.addfile(entry, io.BytesIO(content))
    return stream.getvalue()


PACKERS = [
    gzip.compress,
    bz2.compress,
    lzma.compress,
    tarred,
    lambda raw: zipped({"d/a.csv": raw, "__MACOSX/d/._a.csv": b"\0", "README.txt": b"Hello"}),
]


@pytest.mark.parametrize("pack", PACKERS)
def test_packed_files_are_read_within_the_limits(pack, monkeypatch):
    assert read(pack(TEXT)).values.tolist() == [[2.5], [3.5]]
    with pytest.raises(DataError, match="damaged"):
        read(pack(TEXT)[:-20])
    monkeypatch.setitem(LIMITS, "bytes", 20_000)
    with pytest.raises(DataError, match="limit of 20,000 bytes"):
        read(pack(TEXT + b"\n" * 30_000))


def test_several_files_need_a_choice():
    archive = zipped({"a.csv": TEXT, "b.csv": b"y\n7"})
    with pytest.raises(DataError, match=r"--sheet.*'a.csv', 'b.csv'"):
        read(archive)
    assert read(archive, sheet="B.csv").values.item() == 7


def test_formats_that_are_not_read_are_named():
    with pytest.raises(DataError, match=r"\.xls\)"):
        read(b"\xd0\xcf\x11\xe0\xa1\xb1")


def test_a_long_line_is_refused_before_it_is_split():
    with pytest.raises(DataError, match="characters in a line"):
        read("1 Jan " * 200_000)


def test_parquet(monkeypatch):
    pytest.importorskip("pyarrow")
    dates = pd.date_range("2024-01-01", periods=3, name="when")
    frame = pd.DataFrame({"y": [0.1, np.nan, 1 / 3], "n": pd.array([1, None, 3], dtype="Int64")}, dates)
    for stored in (frame, frame.reset_index(), frame.to_period(), frame.tz_localize("UTC")):
        series = read(stored.to_parquet())
        np.testing.assert_array_equal(series.values, [[0.1, 1], [np.nan, np.nan], [1 / 3, 3]])
        assert list(series.index.tz_localize(None)) == list(dates)
    long = pd.concat({"a": frame, "b": frame}, names=["site"]).to_parquet()
    assert list(read(long, reader=read_panel, by="site")) == ["a", "b"]
    with pytest.raises(DataError, match="Parquet file is damaged"):
        read(long[:-30])
    monkeypatch.setitem(LIMITS, "rows", 5)
    with pytest.raises(DataError, match="limit of 5 rows"):
        read(long)


def test_parquet_without_its_reader_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(DataError, match=r"torchtt-ssm\[parquet\]"):
        read(b"PAR1\x15\x00PAR1")
