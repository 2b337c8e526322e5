"""Time zones by name, and the dates that follow a series' last."""

import re
import warnings
from datetime import timezone
from typing import Any

import numpy as np
import pandas as pd

KEPT = 0.7  # The share of a calendar's dates that a series must have. Holidays take about 4% of business days.
WEEKS = 2  # A day of the week counts as closed once it was passed over this often. Once may be a holiday.
_DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_MONTHLY = ("MS", "ME", "BMS", "BME")


def zone_name(index: Any) -> str:
    """A name of the index's zone that pandas reads back to the same clock times; UTC, with a warning, if none does."""
    zone, clock = index.tz, index.tz_localize(None)
    names = [str(zone)]
    if (offset := zone.utcoffset(None)) is not None:
        names.append(str(timezone(offset)))
    for name in map(_known, names):
        if name is not None and index.tz_convert(name).tz_localize(None).equals(clock):
            return name
    warnings.warn(
        f"the time zone {zone} has no name to store, so results are in UTC; convert the dates to a zone such as "
        "'Europe/Berlin' to keep their calendar",
        stacklevel=2,
    )
    return "UTC"


def readable_zone(name: str | None) -> str:
    return _known(name or "UTC") or "UTC"


def _known(text: str) -> str | None:
    """The name that pandas has for a zone as it prints. Those of dateutil print as a file or as an offset."""
    names = [text]
    if path := re.fullmatch(r"tzfile\('(.*)'\)", text):
        parts = re.split(r"[/\\]+", path[1])
        names = ["/".join(parts[-size:]) for size in (3, 2, 1)]
    elif offset := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)", text):
        names = [str(timezone(pd.Timedelta(seconds=int(offset[1]))))]
    for name in names:
        try:
            pd.Timestamp(0, tz=name)
        except (KeyError, ValueError, OSError):
            continue
        return name
    return None


def next_dates(dates: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex | None:
    """The next dates of the calendar that `dates` keep to, also with replicates, holidays or a few gaps.

    Days of the week that never occur stay left out. Holidays to come are unknown.
    """
    dates = dates.unique()
    if len(dates) < 3:
        return None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*infer_freq")  # Its result may be text or an offset; both serve.
        frequency = pd.infer_freq(dates)
    if frequency is not None:
        return pd.date_range(dates[-1], periods=count + 1, freq=frequency)[1:]
    clock = dates.tz_localize(None)
    following = _next_months(clock, count)
    following = _next_days(clock, count) if following is None else following
    if following is None:
        return None
    ahead = following.tz_localize(dates.tz, ambiguous=np.ones(count, dtype=bool), nonexistent="shift_forward")
    return ahead.rename(dates.name)


def _next_months(dates: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex | None:
    steps = np.diff(dates.year * 12 + dates.month)
    stride = int(steps.min())
    if stride == 0 or (steps % stride).any() or (steps == stride).mean() < KEPT:
        return None
    starts = pd.date_range(dates[-1].replace(day=1), periods=count + 1, freq=f"{stride}MS")[1:]
    offsets: list[Any] = [pd.tseries.frequencies.to_offset(name) for name in _MONTHLY]
    shares = [np.mean([offset.is_on_offset(date) for date in dates]) for offset in offsets]
    if dates.day.nunique() == 1 and dates.day[0] <= 28:
        return starts + pd.Timedelta(days=int(dates.day[0]) - 1)
    best = offsets[int(np.argmax(shares))]
    return pd.DatetimeIndex([best.rollforward(start) for start in starts]) if max(shares) >= KEPT else None


def _next_days(dates: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex | None:
    """Some days of the week, each at the same times of day, as an exchange is open."""
    days, times = dates.normalize().unique(), (dates - dates.normalize()).unique().sort_values()
    span = pd.date_range(days[0], days[-1])
    met, passed = (np.bincount(each.day_of_week, minlength=7) for each in (days, span))
    closed = (2 * met < passed) & (passed >= WEEKS)
    closed[5:] |= not met[5:].any() and passed[5:].all()  # One weekend is enough.
    expected = passed[~closed].sum()
    if closed.all() or not KEPT * len(days) <= met[~closed].sum() >= KEPT * expected:
        return None
    if len(dates) < KEPT * (len(days) - 1) * len(times):
        if len(dates) > len(days):
            return None
        times = pd.TimedeltaIndex([dates[-1] - days[-1]])  # One reading a day, at no fixed time.
    ahead = pd.bdate_range(
        days[-1], periods=count // len(times) + 2, freq="C", weekmask=" ".join(np.array(_DAYS)[~closed])
    )
    slots = pd.DatetimeIndex((ahead.to_numpy()[:, None] + times.to_numpy()).ravel())
    return slots[slots > dates[-1]][:count]
