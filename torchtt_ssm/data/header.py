"""What all rows of a series share, so that the series can arrive in pieces."""

import re
import warnings
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timezone
from typing import Any

import numpy as np
import pandas as pd

from .calendars import DAY, WEEK, Calendar
from .series import DataError, Series, Standardization, time_stamps

RECENT = 100  # A forecast goes on as the last so many steps do, or the last `RECENT_WEEKS` if they hold more.
RECENT_WEEKS = 5
_WORDS = {
    "none": "no time stamps",
    "numbers": "numbers as time stamps",
    "durations": "durations as time stamps",
    "dates": "dates without a time zone",
    "zoned": "dates with a time zone",
}


@dataclass(frozen=True)
class Header:
    """Column names, and how to rebuild the user's index from labels: numbers, or microseconds for dates.

    Attributes:
        open_step: The step that was read from a line without an end: 0 for none, and None if that is unknown.
        row_numbers: Whether the first rows had a pandas index of whole numbers without a name.
        seasons: None if each row is one step. Otherwise the steps of a calendar that have no row are taken as missing,
            and these are the periods of the model's seasons.
        absent: The labels of those steps, for each series of a panel, or under "" for a single series.
        uneven: Whether the stamps were found to be uneven, which is pointed out only once.
    """

    names: tuple[str, ...]
    covariate_names: tuple[str, ...] = ()
    kind: str = "none"  # of the index
    index_name: str = "t"
    zone: str | None = None
    standardization: Standardization | None = None
    open_step: int | None = field(default=None, compare=False)
    row_numbers: bool = field(default=False, compare=False)
    seasons: tuple[float, ...] | None = field(default=None, compare=False)
    absent: Mapping[str, Sequence[float]] | None = field(default=None, compare=False)
    uneven: bool = field(default=False, compare=False)

    @classmethod
    def of(cls, series: Series) -> "Header":
        zone = getattr(series.index, "tz", None)
        kind = {"M": "zoned" if zone else "dates", "m": "durations"}.get(series.index.dtype.kind, "numbers")
        name = series.index.name or ("date" if kind in ("dates", "zoned") else "time")
        kind = "none" if series.times is None else kind
        zone = _zone_name(series.index) if zone else None
        numbered = series.row_numbers is not None
        return cls(series.names, series.covariate_names, kind, str(name), zone, series.standardization, 0, numbered)

    def adopt(self, series: Series, last: float | None = None) -> Series:
        """Later rows, with their stamps read as those of the first rows were.

        Whole numbers without a name may count rows or be times, and the first rows decide. Values without an index
        go on counting from the label `last`, which is None if the rows start with the first.
        """
        index: Any = series.row_numbers
        if self.kind == "none" and index is not None:
            return series.without_times()
        if self.kind == "dates" and last is None and getattr(series.index, "tz", None):
            # Earlier releases read a zone in Parquet as they read offsets in text.
            dates: Any = series.index
            dates = dates.tz_localize(None) if dates.is_normalized else dates.tz_convert(None)
            return replace(series, index=dates, times=time_stamps(dates))
        if self.kind == "numbers" and series.times is None:
            if index is None and self.row_numbers and last is not None:
                index = pd.RangeIndex(int(last) + 1, int(last) + 1 + len(series))
            return series if index is None else replace(series, index=index, times=time_stamps(index))
        return series

    def check_stamps(self, later: "Header") -> None:
        if later.kind != self.kind:
            raise DataError(
                f"the steps so far have {_WORDS[self.kind]} and the new ones have {_WORDS[later.kind]}, so the gap "
                "between them is unknown; give every step a stamp of one kind, or give plain values throughout"
            )

    def check_covariates(self, later: "Header") -> None:
        _check_names("covariates", "u", self.covariate_names, later.covariate_names)

    def check(self, later: "Header") -> None:
        """Refuse rows that cannot follow those of this header."""
        self.check_stamps(later)
        self.check_covariates(later)
        _check_names("columns", "y", self.names, later.names)
        if later.standardization not in (None, self.standardization):
            raise DataError("the new rows are not standardised as the earlier ones were")

    def labels(self, series: Series, after: int) -> list[Any]:
        """A label for each row of a series that follows step `after`."""
        if self.kind == "none":
            return list(range(after + 1, after + len(series) + 1))
        index: Any = series.index
        return (index if self.kind == "numbers" else index.as_unit("us").asi8).tolist()

    def index(self, labels: Sequence[Any]) -> pd.Index:
        if self.kind in ("none", "numbers"):
            return pd.Index(labels, name=self.index_name)
        unit = "timedelta64[us]" if self.kind == "durations" else "datetime64[us]"
        index: Any = pd.Index(np.array(labels, dtype=np.int64).astype(unit), name=self.index_name)
        if self.kind != "zoned":
            return index
        return index.tz_localize("UTC").tz_convert(_known(self.zone or "UTC") or "UTC")

    def following(self, labels: Sequence[Any], count: int) -> pd.Index | None:
        """The next dates, if those of `labels` keep to a calendar, such as months or business days."""
        calendar = self._recent_calendar(labels) if self.kind in ("dates", "zoned") else None
        return None if calendar is None else calendar.following(self.index(labels[-1:]), count)

    def on_the_way(self, labels: Sequence[Any], future: Series) -> np.ndarray:
        """The times of the steps that the model must take between those of `labels` and the rows of `future`."""
        if self.seasons is None or future.times is None or (calendar := self._recent_calendar(labels)) is None:
            return np.empty(0)
        index = self.index([labels[-1], *self.labels(future, 0)])
        return time_stamps(calendar.absent(index)) if calendar.holds(index) else np.empty(0)

    def _recent_calendar(self, labels: Sequence[Any]) -> Calendar | None:
        weeks = bisect_left(labels, labels[-1] - RECENT_WEEKS * WEEK) if self.kind in ("dates", "zoned") else None
        starts = [max(len(labels) - RECENT, 0)]
        starts = [weeks, *starts] if weeks is not None and weeks < starts[0] else starts
        return next(filter(None, (Calendar.of(self.index(labels[k:]), self.seasons or ()) for k in starts)), None)

    def index_at(self, stamps: Sequence[float]) -> pd.Index:
        """The index of steps that have only their time stamps, such as those of a forecast."""
        if self.kind in ("none", "numbers"):
            return self.index([int(stamp) if float(stamp).is_integer() else stamp for stamp in stamps])
        return self.index([int(round(stamp * DAY, -2)) for stamp in stamps])


def _zone_name(index: Any) -> str:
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


def _check_names(what: str, prefix: str, before: tuple[str, ...], now: tuple[str, ...]) -> None:
    """Names must agree where both sides have their own."""
    if len(before) != len(now):
        raise DataError(f"the steps so far have {len(before)} {what} and the new ones have {len(now)}")
    if before != now and tuple(f"{prefix}{j + 1}" for j in range(len(now))) not in (before, now):
        raise DataError(f"the steps so far have the {what} {list(before)} and the new ones have {list(now)}")
