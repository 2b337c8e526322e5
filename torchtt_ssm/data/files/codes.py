"""Numbers that stand for a missing value: those that `--missing` names, and those that look like one."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from ..options import DataOptions
from .cells import Gap, loose_number
from .table import Column

# How far outside the other values a number must lie, in units of their range, before it is pointed out.
FAR_FOR_NINES = 0.5  # 999.9 among directions up to 360 is a code; among pressures around 1000 it is not.
FAR_FOR_CODES = 3.0  # A round or repeated number. Of heavy-tailed columns, very few have a top value so far out.
FAR_FOR_ANY = 30.0
_MOST_CODES = 3  # at each end of a column, as in -9999, -8888 and -7777
_NINES = re.compile(r"-9{3,}|9{4,}")  # as digits; too odd to be measured by chance, so these are refused
_ROUND = re.compile(r"-?(([789])\2*|1|[1-9]00+|\d?999\d*|32767|32768|65535|2147483647|2147483648)|0|255")


def declared(options: DataOptions) -> set[float]:
    """The numbers of ``--missing``, so that -999 also stands for -999.0."""
    values = (loose_number(str(word), mark) for word in options.missing for mark in ("point", options.decimal))
    return {value for value in values if value is not None}


def mark_codes(column: Column, options: DataOptions, covariate: bool, notes: list[str]) -> Column:
    """Mark the numbers of ``--missing``. In a covariate, which has no gaps, only a code of nines is taken for one."""
    if not (gaps := declared(options)):
        return column
    codes = column.numbers if column.is_numeric else column.map(lambda cell: loose_number(cell, options.decimal), float)
    gaps = {code for code in gaps if code in codes}
    if covariate:
        values = {code for code in gaps if not re.fullmatch(r"-?9{3,}", _digits(code))}
        for code in sorted(values):
            notes.append(f"column {column.name!r}: read {code:g} as a number, since a covariate cannot be missing")
        gaps -= values
    marked = np.isin(codes, list(gaps))
    if column.is_numeric:
        return replace(column, data=np.where(marked, np.nan, codes))
    cells = [Gap(cell) if gap else cell for cell, gap in zip(column.cells, marked, strict=True)]
    return replace(column, data=np.array(cells, object))


def _digits(value: float) -> str:
    """The sign and the digits, without a point or an exponent. Seven of them serve codes that were float32."""
    return f"{value:.{7 if value % 1 else 15}g}".split("e")[0].replace(".", "")


def check_codes(values: np.ndarray, column: Column, options: DataOptions, notes: list[str]) -> None:
    """Refuse a run of nines far from the rest of its column, and point out any other number that may be a code."""
    if "none" in map(str, options.missing):
        return
    distinct, counts = np.unique(_ends(values), return_counts=True)
    usual = [code for code in (-99999.0, -9999.0, -999.0) if (distinct[:1] <= code).any() and code in values]
    found = dict.fromkeys(usual, False) | _outliers(distinct, counts)
    for code, certain in found.items():
        flag = f"--missing={code:.15g}"
        if certain:
            raise column.error(
                int((values == code).argmax()),
                f"lies far from the column's other values; pass {flag} if it marks a gap, or --missing none if not",
            )
        notes.append(f"column {column.name!r}: read {code:.15g} as a number; if it marks a gap, pass {flag}")


def _ends(values: np.ndarray) -> np.ndarray:
    """The values that are present. A long column loses most of its middle, where no outlier lies."""
    some = np.unique(values[:: max(len(values) // 1000, 1)])
    some, kept = some[~np.isnan(some)], 4 * _MOST_CODES
    if len(some) <= 2 * kept:
        return values[~np.isnan(values)]
    return values[(values <= some[kept]) | (values >= some[-kept])]


def _outliers(distinct: np.ndarray, counts: np.ndarray) -> dict[float, bool]:
    """The suspects among the sorted `distinct` values, and whether each is beyond doubt.

    One code must not hide another, so the rest is taken without a few values at each end, the fewest last.
    """
    found: dict[float, bool] = {}
    distinct = distinct.clip(-1e300, 1e300)  # so that no range overflows
    for low, high in np.ndindex(_MOST_CODES + 1, _MOST_CODES + 1):
        top = len(distinct) - high
        if low >= top:
            continue
        rest, ends = distinct[low:top], [*range(low), *range(top, len(distinct))]
        spread, others, suspects = rest[-1] - rest[0], counts[low:top].sum(), {}
        for i in ends:
            value, text = float(distinct[i]), _digits(distinct[i])
            gap = max(rest[0] - value, value - rest[-1])
            lone_negative = value <= -1 and rest[0] >= 0
            if _NINES.fullmatch(text) and abs(value) > 9 and gap > (FAR_FOR_NINES * spread or 0.5 * abs(value)):
                suspects[value] = bool(gap > max(FAR_FOR_CODES * spread, 0.5 * min(abs(rest[[0, -1]]))) and others > 2)
            elif lone_negative and _ROUND.fullmatch(text) and (value <= -9 or counts[i] > 1) and len(rest) > 2:
                suspects[value] = False
            elif len(rest) > max(2, len(ends)):
                odd = FAR_FOR_CODES if _ROUND.fullmatch(text) or counts[i] > 1 else FAR_FOR_ANY
                if gap > (FAR_FOR_NINES if text == "999" else odd) * spread:
                    suspects[value] = False
        if len(suspects) == len(ends):
            found |= {value: certain or found.get(value, False) for value, certain in suspects.items()}
    return found
