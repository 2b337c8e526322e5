"""Dates as people spell them. A column has one order of day, month and year, which is never guessed."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import datetime, timedelta, timezone

import pandas as pd

from torchtt_ssm.io.cells import Cell, Column

ORDERS = ("dmy", "mdy", "ymd")
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: i + 1 for i, name in enumerate(_MONTH_NAMES.split()) for size in (3, 4, 9)}
_MONTH = "(?:" + "|".join(_MONTHS) + ")"
SPACED_DATE = re.compile(rf"\b(\d\d? {_MONTH}|{_MONTH} \d\d?,?) \d{{4}}\b(?![.,]\d)", re.I)
CLOCK = re.compile(
    r"(?:^|t|,?\s+)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*(z|utc|gmt|([+-])(\d\d):?(\d\d)?)?$", re.I
)
_DECORATION = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+|(?<=\d)(st|nd|rd|th)\b")
_NUMERIC = re.compile(r"\d{1,4}([-/.]) ?\d\d?\1 ?\d{1,4}\.?|\d{4}[-/]\d\d?|\d\d?[-/]\d{4}|\d{4}年\d\d?月\d\d?日")
_NAMED = re.compile(rf"(\d+[-/. ]*)?({_MONTH})([-/., ]*\d+)([-/., ]+\d+)?")
_QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])")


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


def _fields(text: str) -> dict[str, tuple[str, str, str]]:
    """Year, month and day under each order, or under ``any`` if the spelling leaves no doubt."""
    parts = re.findall(r"\d+", text)
    if match := _QUARTER.fullmatch(text):
        return {"any": (match[1], str(3 * int(match[2]) - 2), "1")}
    if match := _NAMED.fullmatch(text):
        month = str(_MONTHS[match[2]])
        if len(parts) == 1 and len(parts[0]) == 4:
            return {"any": (parts[0], month, "1")}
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
    date = date.replace(hour=hours, minute=int(minute)) + timedelta(seconds=float(second or 0))
    offset = timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0))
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
    first, *others = dates.values()
    for other in others:
        if other != first:
            i = next(i for i, date in enumerate(first) if date != other[i])
            choices = " or ".join(f"--date_order {order} ({values[i]:%Y-%m-%d})" for order, values in dates.items())
            raise column.error(i, f"is ambiguous; pass {choices}")
    if not re.search(r"\d{4}", str(column.cells[0])):
        notes.append(f"column {column.name!r}: read two-digit years as 1969 to 2068")
    return pd.DatetimeIndex(_without_zone(first, column, notes), name=column.name)


def _without_zone(dates: list[datetime], column: Column, notes: list[str]) -> list[datetime]:
    zoned = [date.tzinfo is not None for date in dates]
    if any(zoned) and not all(zoned):
        raise column.error(zoned.index(False), "has no time zone, but other rows have one")
    if any(zoned) and any(date.hour or date.minute or date.second for date in dates):
        notes.append(f"column {column.name!r}: converted times to UTC")
        dates = [date.astimezone(timezone.utc) for date in dates]
    return [date.replace(tzinfo=None) for date in dates]
