"""From the bytes of a text file to rows of cells."""

from __future__ import annotations

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from statistics import median

from ..options import DataOptions
from ..series import DataError
from .cells import Cell, is_missing, is_number
from .dates import SPACED_DATE, readings
from .limits import check_limits
from .table import Grid, Row, sample

_SINGLE = "\x1f"  # The delimiter of a one-column file: a control character that `decode` refuses.
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "none": _SINGLE}
_COMMENT = re.compile(r"\s*#(?!N/?A\b|[A-Z/0]+[!?]|#+\s*([,;|\t]|$))")  # but no error of a spreadsheet
_REMARK = re.compile(r'([^"#]*?[,;|\t ])?([^,;|\t "#]+) +#(?!\d|N/?A\b|[A-Z/0]+[!?])')
_IN_A_LABEL = re.compile(r"#.*[,;|\t] ?[-+]?\d|[,;|\t] ?[^\W\d]+ \S+ +#")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_delimited(raw: bytes, options: DataOptions, notes: list[str]) -> Grid:
    check_limits(True, bytes=len(raw))
    text = decode(raw, options.encoding, notes).replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    check_limits(True, rows=text.count("\n"))
    lines = text.split("\n")[: options.last_row]
    check_limits(characters_in_a_line=max(map(len, lines), default=0))
    comments = _find_comments(lines, bool(options.label_columns), notes) if "#" in text else set()
    delimiter = options.delimiter
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.I) if lines else None
    if declared:
        delimiter, lines[0] = delimiter or declared[1], ""
    delimiter = _NAMED.get(delimiter, delimiter) if delimiter else _detect(lines, comments, options, notes)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise DataError(f"--delimiter must be one character, tab, space or none, not {delimiter!r}")
    if delimiter != " ":
        check_limits(True, cells=text.count(delimiter))
    rows = _rows(lines, delimiter, comments)[bool(declared) :]
    last = next((row.number for row in reversed(rows) if row.used > 1), 0)
    remarks = [
        Row(r.number, [*map(str.strip, _split(lines[r.number - 1], delimiter))]) for r in rows if r.number in comments
    ]
    rows = [row for row in rows if row.number not in comments]
    return Grid(
        rows, delimiter, remarks, open_row=text.count("\n") + 1, quoted=last > 0 and lines[last - 1].startswith('"')
    )


def _find_comments(lines: list[str], labelled: bool, notes: list[str]) -> set[int]:
    """The numbers of the lines that start with #, unless the data's own do.

    A remark after a value is cut off. In a `labelled` file, a # before further numbers or among words is a label's.
    """
    comments, cut = set(), []
    for i, line in enumerate(lines):
        if "#" not in line:
            continue
        if _COMMENT.match(line) or re.fullmatch(r"#+\s*", line):
            comments.add(i + 1)
        elif (remark := _REMARK.match(line[:2000])) and (_is_value(remark[2]) or is_missing(remark[2])):
            if labelled and _IN_A_LABEL.search(line[:2000]):
                continue
            lines[i] = line[: remark.end(2)]
            cut.append(i + 1)
    if cut:
        notes.append(f"skipped what follows # in {len(cut)} row(s), from row {cut[0]}")
    others = sample([line for number, line in enumerate(lines, 1) if number not in comments])
    cells = (cell.strip('"') for line in others for cell in re.split(r"[,;|\s]+", line[:2000]))
    return comments if any(_is_value(cell) or cell.lower() in ("na", "nan") for cell in cells) else set()


def decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    """Decode by the given encoding, the byte-order mark, or else as UTF-16, UTF-8 or Windows-1252."""
    encoding = encoding or next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:400].count(0) > len(raw[:400]) / 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError as error:
        raise DataError(f"--encoding {encoding} is not a known text encoding") from error
    except UnicodeError as error:
        if encoding:
            raise DataError(f"the file is not {encoding} text ({error}); check --encoding") from error
        text = raw.decode("cp1252", errors="replace")
        notes.append("the file is not UTF-8: read it as Windows-1252; if names look wrong, pass --encoding")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if control := re.search(r"[\x00-\x08\x0e-\x1f]", text):
        row = text.count("\n", 0, control.start()) + 1
        raise DataError(
            f"row {row} holds the control character {control[0]!r}, so the file is not delimited text, .xlsx, Parquet "
            "or .npy; remove it, save the file as one of these, or check --encoding"
        )
    return text


def _reader(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (SPACED_DATE.sub(lambda date: date[0].replace(" ", "\xa0"), line) for line in lines)
        lines = (line.replace("\t", " ").strip() for line in lines)
    ended = (line + "\n" if delimiter in line.strip(" ") or line.strip() else "\n" for line in lines)
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _rows(lines: list[str], delimiter: str, comments: set[int]) -> list[Row]:
    """Comments come out as blank rows, whatever quotes they hold. A line inside a quoted cell is no comment."""
    rows, number, total = [], 1, 0

    def uncommented() -> Iterator[str]:
        for i, line in enumerate(lines, 1):
            yield "" if i == number and i in comments else line

    try:
        for fields in _reader(uncommented(), delimiter, strict=True):
            total += len(fields)
            check_limits(True, columns=len(fields), cells=total)
            # A lone pair of quotes is how pandas writes a gap in a one-column file.
            cells: list[Cell] = ["NA"] if fields == [""] else [field.strip() for field in fields]
            rows.append(Row(number, cells))
            number += 1 + sum(field.count("\n") for field in fields)
    except csv.Error as error:
        raise DataError(f"row {number} cannot be split ({error}); check its quotes and --delimiter") from error
    return rows


def _is_value(text: str) -> bool:
    return is_number(text.strip()) or bool(readings(text.strip()))


def _split(line: str, delimiter: str) -> list[str]:
    return next(_reader([line[:50_000]], delimiter))


def _detect(lines: list[str], comments: set[int], options: DataOptions, notes: list[str]) -> str:
    """Choose a delimiter that splits most lines; between commas and spaces, the one that leaves more values whole."""
    plain = [line for number, line in enumerate(lines, 1) if number not in comments] if comments else lines
    lines_with_digits = [line for line in sample(plain) if re.search(r"\d", line[:50_000])]
    lines_with_digits = lines_with_digits or [line for line in sample(lines) if line.strip()]  # No value is a number.
    unread, widths = {}, {}
    for delimiter in "\t;|, ":
        rows = [_split(line, delimiter) for line in lines_with_digits]
        if 2 * sum(len(row) > 1 for row in rows) > len(rows):
            if delimiter in "\t;|":
                return delimiter
            unread[delimiter] = median(sum(len(cell) for cell in row[:50] if not _is_value(cell)) for row in rows)
            widths[delimiter] = median(map(len, rows))
    if not unread:
        return _SINGLE
    if len(unread) == 2:  # Text with spaces, such as a date that cannot be read, must not outvote a header like a,b.
        top = next((line for line in reversed(lines[: lines.index(lines_with_digits[0])]) if line.strip()), "")
        if re.search(r",\S", top) and [mark for mark in widths if len(_split(top, mark)) == widths[mark]] == [","]:
            return ","
    best = min(unread, key=lambda delimiter: unread[delimiter])
    whole = [line for line in lines_with_digits if _is_value(line)]
    split = [line for line in lines_with_digits if not _is_value(line) and any(map(_is_value, _split(line, best)[:1]))]
    if not whole or len(split) > len(whole):
        return best

    # Lines such as 1,5 are one number or two. The header settles it, if there is one.
    start = lines.index(whole[0])
    above = [line for line in lines[:start] if line.strip()]
    header = _split(above[-1], best) if above else []
    if len(header) > 1 and len(header) == len(_split(whole[0], best)):
        return best
    if len(header) == 1 or options.decimal == "comma" or readings(whole[0].strip()):
        notes.append(f"read lines such as {whole[0]!r} as one value; if they hold several, pass --delimiter")
        return _SINGLE
    if split:
        return best
    name = "comma" if best == "," else "space"
    raise DataError(
        f"row {start + 1}, column 1: {whole[0]!r} may be one number or several; "
        f"pass --delimiter none or --delimiter {name}"
    )
