"""Dates as people spell them. A column has one order of day, month and year, which is never guessed."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import datetime, timedelta, timezone
from itertools import pairwise

import pandas as pd

from .cells import Cell
from .table import Column

ORDERS = ("dmy", "mdy", "ymd")
_MONTH_NAMES = "january february march april may june july august september october november december"
_GERMAN_NAMES = "januar februar märz april mai juni juli august september oktober november dezember"
_MONTHS = {
    name[:size]: i + 1
    for names in (_MONTH_NAMES, _GERMAN_NAMES)
    for i, name in enumerate(names.split())
    for size in (3, 4, 9)
} | {"mrz": 3}
_MONTH = "(?:" + "|".join(_MONTHS) + ")"
SPACED_DATE = re.compile(rf"\b(\d\d?\.? {_MONTH}|{_MONTH} \d\d?,?) \d{{4}}\b(?![.,]\d)", re.I)
# Hours ahead of UTC. CST, BST and IST each name several zones, and are left out.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
_ZONES |= {"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
CLOCK = re.compile(
    r"(?:^|t|,?\s+)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*"
    rf"({'|'.join(_ZONES)}|([+-])(\d\d):?(\d\d)?)?$",
    re.I,
)
_DECORATION = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+|(?<=\d)(st|nd|rd|th)\b")
_NUMERIC = re.compile(r"\d{1,4}([-/.]) ?\d\d?\1 ?\d{1,4}\.?|\d{4}[-/]\d\d?|\d\d?[-/]\d{4}|\d{4}年\d\d?月\d\d?日")
_NAMED = re.compile(rf"(\d+[-/. ]*)?({_MONTH})([-/., ]*\d+)?([-/., ]+\d+)?")
_QUARTER = re.compile(r"\d{4}[- ]?q[1-4]|q[1-4][-/ ]?\d{4}|[1-4]q[-/ ]?\d{4}")
_WEEK = re.compile(r"(\d{4})-?w(\d\d)(?:-?([1-7]))?")
_IN_A_YEAR = re.compile(r"(1[6-9]|2[01])\d\d[-/:_ ]?[-/:_ wmq]\d{1,3}", re.I)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?")
_ISO_WITH_ZONE = re.compile(_ISO.pattern.removesuffix("?") + r"(?:Z|[+-]\d\d:\d\d)")
_NUMBERED_MONTH = re.compile(r"\d{4}[- ]?m\d\d?")
_MONTH_AND_YEAR = re.compile(rf"({_MONTH})(?:-| ?')(\d\d)", re.I)
_DAY_OR_YEAR_FIRST = re.compile(rf"\d\d[-/. ]*{_MONTH}[-/., ]*\d\d(?!\d)", re.I)


def readings(cell: Cell) -> dict[str, datetime]:
    """The date that a cell is under each of the `ORDERS` that fits it; empty if it is no date."""
    if not isinstance(cell, str) or not 6 <= len(cell) <= 60:
        return {}
    text = _DECORATION.sub("", " ".join(cell.lower().split()))
    clock = CLOCK.search(text)
    found = {}
    for order, (year, month, day) in _fields(text[: clock.start()] if clock else text).items():
        if (len(year) == 2 or (len(year) == 4 and 1000 <= int(year) < 9999)) and len(day) <= 2:
            century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
            with suppress(ValueError):
                date = datetime(century + int(year), int(month), int(day))
                found[order] = _at_time(date, clock) if clock else date
    return dict.fromkeys(ORDERS, found["any"]) if "any" in found else found


def resembles_date(cell: Cell) -> bool:
    """True also for a year and a number within it, such as 2020-53, which only its column can make a date."""
    return bool(readings(cell)) or _IN_A_YEAR.fullmatch(str(cell)) is not None


def holds_dates(column: Column) -> bool:
    """Whether the values are typed times, or most cells are dates."""
    cells = [] if column.data.dtype != object else [cell for cell in column.some if cell != ""]
    return column.is_temporal or 2 * sum(bool(readings(cell)) for cell in cells) > len(cells)


def names_calendar(cell: Cell) -> bool:
    """Whether a cell is the name of a month or of a day of the week."""
    text = str(cell).lower().rstrip(".")
    return text in _MONTHS or re.fullmatch(r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?", text) is not None


def period_of(text: str) -> str:
    """Whether a date names a quarter, a month or a day, as pandas' ``Q``, ``M`` or ``D``."""
    if _QUARTER.fullmatch(text.lower()):
        return "Q"
    return "M" if len(re.findall(rf"\d+|{_MONTH}", text.lower())) == 2 and not re.search(r"\d{5}", text) else "D"


def _fields(text: str) -> dict[str, tuple[str, str, str]]:
    """Year, month and day under each order, or under ``any`` if the spelling leaves no doubt."""
    parts = re.findall(r"\d+", text)
    if _QUARTER.fullmatch(text):
        digits = "".join(parts)
        year, quarter = (digits[1:], digits[0]) if "q" in text[:2] else (digits[:4], digits[4])
        return {"any": (year, str(3 * int(quarter) - 2), "1")}
    if match := _WEEK.fullmatch(text):
        with suppress(ValueError):
            day_of_week = datetime.fromisocalendar(int(match[1]), int(match[2]), int(match[3] or 1))
            return {"any": (str(day_of_week.year), str(day_of_week.month), str(day_of_week.day))}
    if _NUMBERED_MONTH.fullmatch(text):
        return {"any": (parts[0], parts[1], "1")}
    if match := _MONTH_AND_YEAR.fullmatch(text):
        return {"any": (match[2], str(_MONTHS[match[1]]), "1")}
    if match := _NAMED.fullmatch(text):
        month = str(_MONTHS[match[2]])
        if len(parts) == 1 and len(parts[0]) == 4:
            return {"any": (parts[0], month, "1")}
        if len(parts) == 2 and _DAY_OR_YEAR_FIRST.fullmatch(text):
            day_first = (parts[1], month, parts[0])
            return {"dmy": day_first, "mdy": day_first, "ymd": day_first[::-1]}
        if len(parts) == 2:
            year, day = parts if len(parts[0]) == 4 else parts[::-1]
            return {"any": (year, month, day)}
    if not _NUMERIC.fullmatch(text):
        return {}
    if len(parts) == 2:
        return {"any": (max(parts, key=len), min(parts, key=len), "1")}
    a, b, c = parts
    return {"any": (a, b, c)} if len(a) == 4 else {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}


def _at_time(date: datetime, clock: re.Match[str]) -> datetime:
    hour, minute, second, half, zone, sign, zone_hours, zone_minutes = clock.groups()
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    if hours == 24 and not int(minute) and not float(second or 0):  # the end of the day
        date, hours = date + timedelta(days=1), 0
    date = date.replace(hour=hours, minute=int(minute)) + timedelta(seconds=float(second or 0))
    offset = timedelta(hours=int(zone_hours or _ZONES.get(zone, 0)), minutes=int(zone_minutes or 0))
    return date.replace(tzinfo=timezone(-offset if sign == "-" else offset)) if zone else date


def read_dates(column: Column, date_order: str, notes: list[str]) -> pd.DatetimeIndex:
    """Read a column of dates in the one order that fits all its cells, or in ``date_order``."""
    dates: dict[str, list[datetime]] = {order: [] for order in ([date_order] if date_order in ORDERS else ORDERS)}
    for i, cell in enumerate(column.cells):
        found = readings(cell)
        if not found:
            raise column.error(i, "is not a date; correct it, or choose another --index (0 for none)")
        if not dates.keys() & found.keys():
            raise column.error(i, f"is not a date in the order {' or '.join(dates)}; check --date_order")
        dates = {order: values for order, values in dates.items() if order in found}
        for order, values in dates.items():
            values.append(found[order])
    if any(_QUARTER.fullmatch(str(cell).lower()) for cell in column.some):
        quarters = column.map(lambda cell: period_of(str(cell)) == "Q", bool)
        column.refuse(~quarters, "is no quarter, as other rows are; keep the rows of one kind of period")
    if date_order not in ORDERS:
        _check_months_have_years(column)
        if len(dates) == len(ORDERS) and _DAY_OR_YEAR_FIRST.search(str(column.cells[0])):
            del dates["mdy"]
            if not _is_likelier(dates["ymd"], dates["dmy"]):  # 03-Jan-24 has its day first by custom.
                del dates["ymd"]
    first, *others = dates.values()
    for other in others:
        if other != first:
            i = next(i for i, date in enumerate(first) if date != other[i])
            choices = " or ".join(f"--date_order {order} ({values[i]:%Y-%m-%d})" for order, values in dates.items())
            raise column.error(i, f"is ambiguous; pass {choices}")
    if not re.search(r"\d{4}", str(column.cells[0])):
        example = f"{column.cells[0]!r} is {first[0]:%Y-%m-%d}"
        notes.append(f"column {column.name!r}: read two-digit years as 1969 to 2068, so {example}")
    return pd.DatetimeIndex(_without_zone(first, column, notes), name=column.name)


def read_iso(column: Column, notes: list[str]) -> pd.DatetimeIndex | None:
    """Leave a column of dates like 2024-01-31 13:30 to pandas, which gives the same but is many times as fast."""
    form = next((form for form in (_ISO, _ISO_WITH_ZONE) if all(form.fullmatch(str(c)) for c in column.some)), None)
    zoned = form is _ISO_WITH_ZONE
    if form is None or (zoned and all(re.search(r"[T ]00:00[:0.]*[Z+-]", str(cell)) for cell in column.some)):
        return None  # Times that are all midnight are days, whatever their zone.
    with suppress(TypeError, ValueError):
        shapes = set("\0".join(column.data).translate(str.maketrans("123456789", "0" * 9)).split("\0"))
        if all(map(form.fullmatch, shapes)):
            dates = pd.DatetimeIndex(pd.to_datetime(column.data, format="ISO8601", utc=zoned, cache=False))
            if dates.min().year >= 1000 and dates.max().year < 9999:
                notes += [f"column {column.name!r}: converted times to UTC"] * zoned
                return dates.tz_localize(None).rename(column.name)
    return None


def _is_likelier(dates: list[datetime], usual: list[datetime]) -> bool:
    """Whether `dates` are in order, while the `usual` reading is not or spans a longer time."""
    ours, theirs = (pd.Index([date.replace(tzinfo=None) for date in reading]) for reading in (dates, usual))
    in_order = [index.is_monotonic_increasing or index.is_monotonic_decreasing for index in (ours, theirs)]
    return in_order[0] and (not in_order[1] or abs(ours[-1] - ours[0]) < abs(theirs[-1] - theirs[0]))


def _check_months_have_years(column: Column) -> None:
    """The 24 of Mar-24 is a year if neighbouring rows share it, or if some row's number can be no day."""
    matches = [_MONTH_AND_YEAR.fullmatch(str(cell)) for cell in column.cells]
    numbers = [int(match[2]) for match in matches if match]
    shared = sum(a == b for a, b in pairwise(numbers))
    if numbers and all(1 <= number <= 31 for number in numbers) and 2 * shared < len(numbers) - 1:
        raise column.error(
            next(i for i, match in enumerate(matches) if match),
            "may end in a day or a year; pass --date_order mdy if it is the year, or else add the year",
        )


def _without_zone(dates: list[datetime], column: Column, notes: list[str]) -> list[datetime]:
    zoned = [date.tzinfo is not None for date in dates]
    if any(zoned) and not all(zoned):
        raise column.error(zoned.index(False), "has no time zone, but other rows have one")
    if any(zoned) and any(date.hour or date.minute or date.second for date in dates):
        notes.append(f"column {column.name!r}: converted times to UTC")
        dates = [date.astimezone(timezone.utc) for date in dates]
    return [date.replace(tzinfo=None) for date in dates]
