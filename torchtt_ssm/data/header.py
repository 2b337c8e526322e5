"""What all rows of a series share, so that the series can arrive in pieces."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .calendars import next_dates, readable_zone, zone_name
from .series import DataError, Series, Standardization

MICROSECONDS_A_DAY = 86_400_000_000
_WORDS = {
    "none": "no time stamps",
    "numbers": "numbers as time stamps",
    "durations": "durations as time stamps",
    "dates": "dates without a time zone",
    "zoned": "dates with a time zone",
}


@dataclass(frozen=True)
class Header:
    """Column names, and how to rebuild the user's index from labels: numbers, or microseconds for dates."""

    names: tuple[str, ...]
    covariate_names: tuple[str, ...] = ()
    kind: str = "none"  # of the index
    index_name: str = "t"
    zone: str | None = None
    standardization: Standardization | None = None
    open_step: int | None = field(default=None, compare=False)  # read from a line without an end: 0 none, None unknown

    @classmethod
    def of(cls, series: Series) -> "Header":
        zone = getattr(series.index, "tz", None)
        kind = {"M": "zoned" if zone else "dates", "m": "durations"}.get(series.index.dtype.kind, "numbers")
        name = series.index.name or ("date" if kind in ("dates", "zoned") else "time")
        kind = "none" if series.times is None else kind
        zone = zone_name(series.index) if zone else None
        return cls(series.names, series.covariate_names, kind, str(name), zone, series.standardization, 0)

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
        return index.tz_localize("UTC").tz_convert(readable_zone(self.zone))

    def following(self, labels: Sequence[Any], count: int) -> pd.Index | None:
        """The next dates, if those of `labels` keep to a calendar, such as months or business days."""
        return next_dates(pd.DatetimeIndex(self.index(labels)), count) if self.kind in ("dates", "zoned") else None

    def index_at(self, stamps: Sequence[float]) -> pd.Index:
        """The index of steps that have only their time stamps, such as those of a forecast."""
        if self.kind in ("none", "numbers"):
            return self.index([int(stamp) if float(stamp).is_integer() else stamp for stamp in stamps])
        return self.index([int(round(stamp * MICROSECONDS_A_DAY, -2)) for stamp in stamps])


def _check_names(what: str, prefix: str, before: tuple[str, ...], now: tuple[str, ...]) -> None:
    """Names must agree where both sides have their own."""
    if len(before) != len(now):
        raise DataError(f"the steps so far have {len(before)} {what} and the new ones have {len(now)}")
    if before != now and tuple(f"{prefix}{j + 1}" for j in range(len(now))) not in (before, now):
        raise DataError(f"the steps so far have the {what} {list(before)} and the new ones have {list(now)}")
