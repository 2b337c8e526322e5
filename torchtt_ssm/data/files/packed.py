"""Compressed files and archives, which are known by their first bytes."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any

from ..series import DataError
from .limits import LIMITS, check_limits

_STREAMS: dict[bytes, Callable[[Any], Any]] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ\x00": lzma.open}
_STREAMS |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 9)}
_LAYERS = 3  # A compressed archive of compressed files. More would let a small file cost much time.
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls)",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!\x1a": "a RAR archive",
    b"ARROW1": "in Arrow's Feather format",
    b"\x89HDF": "in the HDF5 format",
    b"CDF\x01": "in the NetCDF format",
    b"CDF\x02": "in the NetCDF format",
    b"SQLite format": "an SQLite database",
    b"%PDF": "a PDF document",
}
_DOCUMENTS = ("readme", "license", "licence", "metadata")


def unpack(raw: bytes, wanted: str | int | None, notes: list[str]) -> tuple[bytes, bool]:
    """The data inside any layers of packing, and whether `wanted` chose among an archive's files."""
    used = False
    for _ in range(_LAYERS + 1):
        try:
            inner, chose = _open_layer(raw, None if used else wanted, notes)
        except DataError:
            raise
        except Exception as error:  # Each decompressor has errors of its own.
            raise DataError(f"the compressed file is damaged or locked ({error}); fetch or unpack it again") from error
        if inner is None:
            if kind := next((kind for start, kind in _UNREAD.items() if raw.startswith(start)), None):
                raise DataError(f"the file is {kind}, which is not read; save it as CSV, .xlsx or Parquet")
            return raw, used
        raw, used = inner, used or chose
    raise DataError(f"the file is packed more than {_LAYERS} times over; unpack it")


def _open_layer(raw: bytes, wanted: str | int | None, notes: list[str]) -> tuple[bytes | None, bool]:
    for start, opener in _STREAMS.items():
        if raw.startswith(start):
            return _bounded(opener(io.BytesIO(raw))), False
    if raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if "[Content_Types].xml" in archive.namelist():  # a workbook
                return None, False
            if "mimetype" in archive.namelist():
                raise DataError("the file is an OpenDocument file, which is not read; save it as CSV or .xlsx")
            name, chose = _choose([entry.filename for entry in archive.infolist() if not entry.is_dir()], wanted, notes)
            return _bounded(archive.open(name)), chose
    if raw[257:263] in (b"ustar\x00", b"ustar ") and b"\x00" in raw[:257]:
        with tarfile.open(fileobj=io.BytesIO(raw), mode="r:") as tar:
            name, chose = _choose([entry.name for entry in tar if entry.isfile()], wanted, notes)
            return _bounded(tar.extractfile(name)), chose
    return None, False


def _bounded(stream: Any) -> bytes:
    """Read no further than the limit, whatever size the file claims."""
    with stream:
        raw: bytes = stream.read(LIMITS["bytes"] + 1)
    check_limits(bytes=len(raw))
    return raw


def _choose(names: list[str], wanted: str | int | None, notes: list[str]) -> tuple[str, bool]:
    """The archive's only file of data, or else the one that is `wanted`; and whether it was chosen so."""
    paths = {name: PurePosixPath(name.casefold()) for name in names}
    names = [name for name, path in paths.items() if not path.name.startswith(".") and "__macosx" not in path.parts]
    if not names:
        raise DataError("the archive holds no file")
    key = str(wanted).casefold()
    found = [name for i, name in enumerate(names, 1) if key in (str(paths[name]), paths[name].name, str(i))]
    if len(names) > 1 and wanted is not None and len(found) == 1:
        return found[0], True
    found = [name for name in names if not paths[name].name.startswith(_DOCUMENTS)] or names
    found = [name for name in found if paths[name].suffix not in (".pdf", ".md", ".html", ".json", ".xml")] or found
    if len(found) > 1 or (len(names) > 1 and wanted is not None):
        raise DataError(f"pass --sheet with one of the archive's files: {', '.join(map(repr, names[:30]))}")
    if len(names) > 1:
        notes.append(f"read {found[0]!r} from the archive; --sheet chooses another file")
    return found[0], False
