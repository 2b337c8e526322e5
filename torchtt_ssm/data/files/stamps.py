"""Times that are written as numbers: calendar digits, a column for each field, day counts and counts since 1970."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..names import names_series, time_word, words_of
from .cells import Cell, is_missing, loose_number
from .dates import CLOCK, ORDERS, holds_dates, period_of, readings
from .table import Column, Table

YEAR = r"(1\d|2[01])\d\d"
_YEAR = r"((?:1[6-9]|2[01])\d\d)"
YEAR_MONTH = _YEAR + r"(0[1-9]|1[0-2])"
YEAR_MONTH_DAY = YEAR_MONTH + r"(0[1-9]|[12]\d|3[01])"
_WITH_CLOCK = YEAR_MONTH_DAY + r"[T_ -]?([01]\d|2[0-4])([0-5]\d)?([0-5]\d)?"
_WHOLE_YEAR = r"(\d{4}[- ]?)?(m13|q0?5|a01|annual.*|year|total|average|jan\w* ?- ?dec\w*)"
EPOCH_UNITS = {"seconds": 1.0, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
EPOCH_RANGE = (1e8, 4.2e9)  # Seconds from 1973 to 2103: under a factor of 1,000, so the size tells the unit.
ONE_WAY = 0.7  # The share of a time's changes that go one way. A long-format file falls back once for each series.
Groups = Collection[np.ndarray]  # The rows of each series.


class _Field(NamedTuple):
    """A part of a date that is finer than the year.

    Attributes:
        values: Those that it can take.
        short: The short names that mean it only beside a year.
        finer: The fields that can follow it.
        late: A value that shows a column without a name to run through the whole cycle.
    """

    values: range
    short: str
    finer: tuple[str, ...] = ()
    late: int | None = None


_FIELDS = {
    "year": _Field(range(1000, 2200), "", ("month", "quarter", "week", "yearday")),
    "month": _Field(range(1, 13), "mm mo mon mth", ("day",), 12),
    "quarter": _Field(range(1, 5), "quarter quartal qtr q"),
    "week": _Field(range(1, 54), "week woche wk kw epiweek"),
    "yearday": _Field(range(1, 367), "day", ("hour",)),
    "day": _Field(range(1, 32), "dd dy", ("hour",), 28),
    "hour": _Field(range(25), "hh hr he", ("minute",), 23),
    "minute": _Field(range(60), "mm mn mi", ("second",)),
    "second": _Field(range(60), "ss sec second"),
}
# A year and a count within it, in one cell: the count's spelling, the names that say what it counts, and the counts
# that show this without a name once the year changes. In 1990.11, 1990.12, 1991.01, October may be 1990.1.
_COUNTS = {
    "quarter": (r"[-./:_ ]?([1-4])", r"quart(?!il)|qtr|^y?q$", [{1}, {2}, {3}, {4}]),
    "month": (r"\.(0[1-9]|1[0-2]?)", "(?!)", [{1}, {12}]),
    "week": (r"[-/:_ ]?[Ww]?((?<=\D)[1-9]|0[1-9]|[1-4]\d|5[0-3])", "week|woche|^(wk|kw)$", [{*range(50, 54)}]),
    "yearday": (r"-?([0-2]\d\d|3[0-6]\d)", "doy|ddd", [{*range(335, 367)}]),
}


def digits(cell: Cell) -> str:
    """A cell's text, in which a whole number such as 2024.0 has only its digits."""
    return re.sub(r"[.,]0+$", "", str(cell)) if isinstance(cell, float) else re.sub(r"[.,]00?$", "", cell)


def all_match(pattern: str, column: Column) -> bool:
    """Whether the column has values, and the `digits` of all match."""
    return (
        column.every(lambda cell: is_missing(cell) or re.fullmatch(pattern, digits(cell))) and not column.missing.all()
    )


def changes(values: np.ndarray, groups: Groups) -> np.ndarray:
    """The differences between the neighbouring values of each series."""
    steps = np.concatenate([np.diff(values[rows]) for rows in groups])
    return steps[~np.isnan(steps)]


def runs_one_way(steps: np.ndarray) -> bool:
    up, down = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(up + down and max(up, down) / (up + down) >= ONE_WAY)


def is_even(steps: np.ndarray) -> bool:
    """Whether most steps have one size, give or take the tenth by which months and rounded years differ."""
    sizes = abs(steps[steps != 0])
    return len(sizes) > 1 and bool((abs(sizes / np.median(sizes) - 1) < 0.11).mean() >= ONE_WAY)


def _within(values: np.ndarray, low: float, high: float) -> bool:
    return len(values) > 0 and bool(low <= np.fmin.reduce(values) and np.fmax.reduce(values) < high)


def epoch_unit(values: np.ndarray) -> str | None:
    """The unit in which all values are plausible counts since 1970."""
    low, high = EPOCH_RANGE
    return next((name for name, size in EPOCH_UNITS.items() if _within(values, low * size, high * size)), None)


def are_years(values: np.ndarray) -> bool:
    return _within(values, 1500, 2200)


def holds_calendar_digits(column: Column) -> bool:
    return any(all_match(form, column) for form in (YEAR_MONTH, YEAR_MONTH_DAY, _WITH_CLOCK)) or bool(_counted(column))


def require_times(column: Column) -> None:
    column.refuse(column.missing, "is missing from the index; fill it in, or choose another --index (0 for none)")


# One column


def spell_out(column: Column, date_order: str, notes: list[str]) -> Column:
    """Dates from calendar digits. Those whose order is open become text, and any other column comes back as it is."""
    word, ordered = time_word(column.name), date_order in ORDERS
    if date_order in ("serial", "epoch") or column.is_temporal:
        return column
    if column.name.lower() == "t" and not ordered and _may_count_steps(column):
        return column

    def dates(pattern: str, fields: str, what: str = "", other: str = "--date_order numbers") -> Column:
        require_times(column)
        notes.extend([f"column {column.name!r}: read as {what}; if it is not, pass {other}"] * bool(what))
        parts = _groups(pattern, column).T
        return _dates(column, dict(zip(fields.split(), parts, strict=True)), notes)

    def split(pattern: str) -> Column:
        matches = (re.fullmatch(pattern, digits(cell)) for cell in column.cells)
        cells = ["-".join(m.groups()) if m else cell for m, cell in zip(matches, column.cells, strict=True)]
        return replace(column, data=np.array(cells, object))

    def is_a_day(cell: Cell) -> bool:
        found = (
            readings("-".join(re.findall("..", text))) if len(text := digits(cell)) == 6 and text.isdecimal() else {}
        )
        return date_order in found if ordered else bool(found)

    if all_match(YEAR_MONTH_DAY, column):
        return dates(YEAR_MONTH_DAY, "year month day", "dates" * (word != "date"), "--date_order numbers or --index 0")
    if all_match(_WITH_CLOCK, column) and not _ticks(column):
        other = "--date_order epoch or --date_order numbers"
        return dates(_WITH_CLOCK, "year month day hour minute second", "dates with times of day", other)
    may_be_days, told = column.every(is_a_day), ordered or word == "date"
    if not ordered and re.search(_COUNTS["quarter"][1], column.name, re.I):
        for form, fields in ((_YEAR + r"[-/]?0([1-4])", "year quarter"), (r"0?([1-4])[-/]" + _YEAR, "quarter year")):
            # January and April alone would be the months in which quarters start.
            if all_match(form, column) and np.isin(_groups(form, column), (2, 3)).any():
                return dates(form, fields, "years and quarters", "--date_order ymd")
    field, lettered = _counted(column), "w" in str(column.some[0]).lower()
    if field and not (may_be_days and told) and not (ordered and not lettered and holds_dates(column)):
        what = "years and their days" if field == "yearday" else f"years and {field}s"
        other = "--date_order ymd" if holds_dates(column) else "--date_order numbers"
        return dates(_YEAR + _COUNTS[field][0], f"year {field}", "" if lettered else what, other)
    if all_match(YEAR_MONTH, column) and not (ordered and may_be_days):
        other = "--date_order ymd for days, or " * may_be_days + "--date_order numbers"
        return dates(YEAR_MONTH, "year month", "years and months", other)
    if told and may_be_days:
        return split(r"(\d\d)(\d\d)(\d\d)")
    if told and all_match(r"\d{6,8}", column) and not all_match(r"\d{6,7}", column):
        year_last = r"(\d\d?)(\d\d)((?:19|20)\d\d)"
        return split(year_last if all_match(year_last, column) else r"(\d{4})(\d\d)(\d\d)")
    return column


def _groups(pattern: str, column: Column) -> np.ndarray:
    """The numbers (rows, groups) that a pattern finds in each cell, with 0 for a group that is not there."""

    def numbers(cell: Cell) -> list[int]:
        tenth = "0" * (pattern.endswith(_COUNTS["month"][0]) and str(cell).endswith(".1"))
        match = re.fullmatch(pattern, digits(cell) + tenth)
        return [int(part or 0) for part in match.groups()] if match else [0] * re.compile(pattern).groups

    return column.map(numbers, np.int64)


def _counted(column: Column) -> str | None:
    """What the count after a year counts, if a letter or the name says so, or it starts again with the year."""
    for field, (count, names, signs) in _COUNTS.items():
        if all_match(_YEAR + count, column):
            years, counts = ({*values} - {0} for values in _groups(_YEAR + count, column).T.tolist())
            wraps = len(years) > 1 and all(counts & sign for sign in signs)
            if wraps or re.search(names, column.name, re.I) or all_match(r".*[Ww].*", column):
                return field
    return None


def _may_count_steps(column: Column) -> bool:
    """Whether digits lie within one month, or are the months of one year. As dates their gaps would be the same."""

    def share(size: int) -> bool:
        return column.every(lambda cell: digits(cell)[:size] == digits(column.some[0])[:size])

    return share(4) and all_match(r"\d{5,}", column) and (share(6) or all_match(YEAR_MONTH, column))


def _ticks(column: Column) -> bool:
    """Whether ten digits that fit YYYYMMDDHH are likelier seconds since 1970: 1701010100 is in 2023, not in 1701."""
    return all_match(r"1[6-8]\d{8}", column) or not {"epoch", "unix"}.isdisjoint(words_of(column.name))


def _dates(column: Column, fields: dict[str, np.ndarray], notes: list[str]) -> Column:
    """The column with the dates that the fields name. Hour 24 ends its day."""
    if "week" in fields:
        days = _week_starts(column, fields["year"], fields["week"], notes)
    else:
        month = 3 * fields["quarter"] - 2 if "quarter" in fields else fields.get("month", 1)
        months = (12 * (fields["year"] - 1970) + month - 1).astype("M8[M]")
        days = months.astype("M8[D]") + (fields.get("day", 1) - 1)
        column.refuse(days.astype("M8[M]") != months, "is not a date, as its month is shorter; correct it")
        days += fields.get("yearday", 1) - 1
    seconds = sum(fields.get(name, 0) * size for name, size in (("hour", 3600), ("minute", 60), ("second", 1)))
    return replace(column, data=pd.DatetimeIndex((days.astype("M8[s]") + seconds).astype("M8[us]")))


def _week_starts(column: Column, years: np.ndarray, weeks: np.ndarray, notes: list[str]) -> np.ndarray:
    """Week 1 holds January 4. ISO weeks start on Monday and epidemiological ones on Sunday, so other years have 53.

    Weeks are those of ISO unless the others make more of the rows valid, or leave fewer gaps between them.
    """
    counts = []
    for day in ("Mon", "Sun"):
        fourth = (np.stack([years, years + 1]) - 1970).astype("M8[Y]").astype("M8[D]") + 3
        first, end = np.busday_offset(fourth, 0, "backward", day)
        starts = first + 7 * (weeks - 1)
        counts.append(((starts >= end).sum(), (np.diff(np.unique(starts)).astype(int) != 7).sum(), day, starts, end))
    *_, day, starts, end = min(counts, key=lambda count: count[:2])
    column.refuse(starts >= end, "has a week 53 that fits neither ISO nor epidemiological weeks; give each week's date")
    if day == "Sun":
        notes.append(f"column {column.name!r}: read epidemiological weeks, from Sunday, as week 53 falls unlike ISO's")
    return starts


# Several columns


def _field_value(cell: Cell, field: str) -> float | None:
    """Months may be named, and M01, Q1, W01 and HE01 are numbers."""
    text = digits(cell)
    if field == "month" and text.isalpha() and (found := readings(f"{text} 2000")):
        return found["ymd"].month
    number = loose_number(re.sub(rf"(?i)^{field[0]}e?(?=\d)", "", text))
    return number if number in _FIELDS[field].values else None


def _field_values(column: Column, field: str) -> np.ndarray | None:
    """A column as values of a field, if all fit it."""
    value = partial(_field_value, field=field)
    fits = column.every(lambda cell: is_missing(cell) or value(cell) is not None) and not column.missing.all()
    return column.map(value, float) if fits else None


def date_fields(table: Table, j: int, chosen: list[int], groups: Groups) -> dict[str, int]:
    """If column `j` holds years, the columns of the year and of the finer fields, as far as they go.

    A field is known by its name, or else as the next column if it puts the rows of one date in order.
    """
    if not all_match(YEAR, table.columns[j]):
        return {}
    found, key = {"year": j}, table.columns[j].numbers
    while step := _next_field(table, found, key, chosen, groups):
        field, found[field], key = step
    still = len(key) > 1 and not changes(key, groups).any() and time_word(table.names[j]) != "year"
    return {"year": j} if still else found


def _next_field(
    table: Table, found: dict[str, int], key: np.ndarray, chosen: list[int], groups: Groups
) -> tuple[str, int, np.ndarray] | None:
    """The next field, its column, and a key that sorts the rows by all fields so far."""
    last, repeats = list(found)[-1], bool((changes(key, groups) == 0).any())
    free = [k for k in range(len(table.names)) if k not in found.values()]
    for field in _FIELDS[last].finer:
        for k in free:
            name = table.names[k]
            short = k not in chosen and "".join(words_of(name)) in _FIELDS[field].short.split()
            lettered = time_word(name) == "period" and all_match(rf"(?i){field[0]}\d+", table.columns[k])
            named = time_word(name) == field or short or lettered
            named = named and (repeats or field not in ("quarter", "week", "yearday"))  # else the day of an event
            if named and (values := _field_values(table.columns[k], field)) is not None:
                return field, k, key * len(_FIELDS[field].values) + values
    k = found[last] + 1
    if not repeats or k not in free or k in chosen or names_series(table.names[k]):
        return None
    for field in _FIELDS[last].finer:
        allowed, late = _FIELDS[field].values, _FIELDS[field].late
        if (values := _field_values(table.columns[k], field)) is None:
            continue
        whole_cycle = np.nanmax(values) >= (late or allowed[-1] - 1) and (late or not table.names[k])
        suits = not table.names[k] or (len(table.names[k]) <= 3 and table.names[k].lower().startswith(field[0]))
        within_one = suits and (last != "year" or np.nanmin(key) == np.nanmax(key))
        steps = changes(finer := key * len(allowed) + values, groups)
        hinted = field in _COUNTS and re.search(_COUNTS[field][1], table.names[k], re.I) and steps.all()
        if (whole_cycle or within_one or hinted) and ((steps >= 0).all() or (steps <= 0).all()):
            return field, k, finer
    return None


def join_fields(table: Table, fields: dict[str, int], notes: list[str]) -> Column:
    columns = {field: table.columns[k] for field, k in fields.items()}
    for column in columns.values():
        require_times(column)
    values = {field: np.asarray(_field_values(column, field), np.int64) for field, column in columns.items()}
    notes.append(f"joined the columns {', '.join(repr(table.names[k] or k + 1) for k in fields.values())} into dates")
    return replace(_dates(columns.get("day", columns.get("week", columns["year"])), values, notes), name="date")


def without_whole_years(table: Table, spare: list[int], notes: list[str]) -> Table:
    """Leave out the rows that stand for a whole year among months or quarters, such as M13, Annual or a bare 2021."""
    for column in (table.columns[j] for j in spare if not table.columns[j].is_temporal):
        if (whole := _whole_years(column, table)) is not None and 0 < whole.mean() < 0.5:
            found = column.take(whole)
            notes.append(
                f"skipped {len(found.rows)} row(s) for a whole year among shorter periods, from row {found.rows[0]} "
                f"({column.name} {digits(found.some[0])})"
            )
            return table.without(whole)
    return table


def _whole_years(column: Column, table: Table) -> np.ndarray | None:
    """Which rows name a whole year, if all others of the column name months or quarters."""

    def matching(pattern: str) -> np.ndarray:
        return column.map(lambda cell: re.fullmatch(pattern, digits(cell), re.I) is not None, bool)

    if holds_dates(column):
        periods = all(period_of(str(cell)) != "D" for cell in column.some if readings(cell))
        return matching(f"{_WHOLE_YEAR}|{YEAR}") if periods else None
    word = time_word(column.name)
    for field in ("month", "quarter"):
        named = word == field or column.name.lower() in _FIELDS[field].short.split()
        coded = field == "month" and (named or word == "date") and all_match(rf"{YEAR}(0\d|1[0-3])", column)
        if not (named or coded or word == "period"):
            continue
        whole, last = matching(_WHOLE_YEAR), _FIELDS[field].values[-1]
        # Any other mark counts only beside the year's last period, since it might else be a week or a slip.
        if coded:
            years, months = np.divmod(column.numbers, 100)
            if named or "mm" in column.name.lower() or len(np.unique(years)) > 1:
                whole |= np.isin(months, (0, 13)) & (named | np.isin(years, years[months == 12]))
        elif named and (found := next((c for c in table.columns if all_match(YEAR, c)), None)):
            values = column.map(partial(_field_value, field=field), float)
            counts = pd.Series(values).groupby(found.numbers).transform("nunique").to_numpy()
            marks = column.distinct[0][np.isnan(values) & (counts == last)]
            whole |= matching(f"0|{last + 1}") & np.isin(found.numbers, found.numbers[values == last])
            whole |= np.isin(column.distinct[0], marks) & (len(set(marks)) == 1)
        rest = column.take(~whole)
        if whole.any() and (all_match(YEAR_MONTH, rest) or _field_values(rest, field) is not None):
            return whole
    return None


def holds_clocks(table: Table, j: int) -> bool:
    return j < len(table.names) and CLOCK.fullmatch(str(table.columns[j].some[0])) is not None


def join_clocks(dates: Column, clocks: Column) -> Column:
    pairs = zip(dates.cells, clocks.cells, strict=True)
    cells = [f"{re.sub(r' 00:00:00([+-][0-9:]+)?$', '', str(date))} {time}" for date, time in pairs]
    return replace(dates, data=np.array(cells, object))


def counts_on(column: Column) -> bool:
    """Whether most of a column's numbers differ by one from those above them."""
    return len(column.rows) > 1 and bool((abs(np.diff(column.numbers)) == 1).mean() >= 0.5)


def _counts_hours(column: Column) -> bool:
    return not {"hour", "hr"}.isdisjoint(words_of(column.name)) and counts_on(column)


def day_fractions(table: Table, spare: list[int]) -> tuple[np.ndarray, list[int]]:
    """Seconds since midnight from columns of hours and minutes, or of digits like 930 and 093000; and those columns."""
    seconds = np.zeros(len(table.rows))
    used: list[int] = []
    for field, size in (("hour", 3600), ("minute", 60)):
        short = _FIELDS[field].short.split() if field == "hour" or used else []
        named = [k for k in spare if time_word(table.names[k]) == field or table.names[k].lower() in short]
        named += [k for k in spare if field == "hour" and _counts_hours(table.columns[k])]
        if not named or (values := _field_values(table.columns[named[0]], field)) is None:
            break
        require_times(table.columns[named[0]])
        seconds, used = seconds + size * values, [*used, named[0]]
    for k in [] if used else [k for k in spare if time_word(table.names[k]) in ("time", "hour")]:
        column = table.columns[k]
        if time_word(column.name) == "hour" and np.fmax.reduce(column.numbers) == 25:
            column.refuse(
                column.numbers == 25, "counts the hour that the clocks repeat; write times with their offsets"
            )
        texts = [digits(cell) for cell in column.cells]
        width = max(map(len, texts))
        clocks = [re.fullmatch(r"([01]\d|2[0-4])([0-5]\d)([0-5]\d)?", t.zfill(width + width % 2)) for t in texts]
        if all(clocks):
            return np.array([[int(part or 0) for part in c.groups()] for c in clocks if c]) @ [3600, 60, 1], [k]
    return seconds, used
