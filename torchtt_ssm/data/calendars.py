"""The calendar that a series' time stamps keep to: which of its steps have no row, and which come next.

A calendar is one of three grids: even gaps, a day of every few months, or fixed times in the week. The grids work on
*ticks*, which are the stamps as plain numbers. Dates and durations count in microseconds.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .series import DataError

HOUR = 3_600_000_000
DAY = 24 * HOUR
WEEK = 7 * DAY
MONDAY = 4 * DAY  # 1970-01-05

JITTER = 0.2  # A gap may miss a whole number of steps by this share of a step.
ON_GRID = 0.9  # The share of the stamps that must lie on a calendar's grid.
ADJACENT = 0.4  # The share of the gaps that must be single steps.
MOST = 0.75  # What "most" means, where a grid is fitted so freely that `ADJACENT` could be met by chance.
RARE = 0.2  # A day or an hour is closed if it has rows at most this often, compared with the busiest.
HOLIDAYS = 4  # So many business days in a row may be holidays. A longer gap is an outage.
CALENDAR_DAYS = {7, 14, 28, 364, 365, 365.25}  # Periods that count closed days too. 21 and 252 count business days.
MOST_ABSENT = 10_000  # More absent steps than this, and than ten for each row, suggest a mistyped stamp.


@dataclass(frozen=True, eq=False)
class _Even:
    """Steps of one length. Each gap is rounded by itself, so a logger's clock may drift."""

    gap: Any

    def on_grid(self, ticks: np.ndarray) -> np.ndarray:
        steps = np.diff(ticks) / self.gap
        return abs(steps - steps.round().clip(1)) <= JITTER

    def skipped(self, ticks: np.ndarray) -> np.ndarray:
        return (np.diff(ticks) / self.gap).round().clip(1, 1e15).astype(np.int64) - 1

    def after(self, ticks: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return ticks + steps * self.gap


@dataclass(frozen=True, eq=False)
class _Monthly:
    """One day in every `stride` months: the `day` or the month's last, moved by `roll` to one of the `weekdays`."""

    stride: int
    day: int
    weekdays: Any = "1111111"
    roll: Any = "forward"

    def _days(self, months: np.ndarray) -> np.ndarray:
        first, last = months.astype("M8[D]"), (months + 1).astype("M8[D]") - 1
        return np.busday_offset(np.minimum(first + self.day - 1, last), 0, self.roll, self.weekdays).view(np.int64)

    def on_the_day(self, ticks: np.ndarray) -> np.ndarray:
        return self._days(_months(ticks)) == ticks // DAY

    def on_grid(self, ticks: np.ndarray) -> np.ndarray:
        steps = np.diff(_months(ticks)).view(np.int64)
        return (steps > 0) & (steps % self.stride == 0)

    def skipped(self, ticks: np.ndarray) -> np.ndarray:
        return (np.diff(_months(ticks)).view(np.int64) // self.stride - 1).clip(0)

    def after(self, ticks: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return self._days(_months(ticks) + steps * self.stride) * DAY + ticks % DAY


@dataclass(frozen=True, eq=False)
class _Weekly:
    """The same `slots` in each week, counted from Monday, as a shop or an exchange is open.

    With one row a day, `usual` is its usual time of day. A stamp then belongs to the slot within 12 hours of it.
    """

    slots: np.ndarray
    usual: int | None = None

    @property
    def open_days(self) -> int:
        return len(np.unique(self.slots // DAY))

    def _placed(self, ticks: np.ndarray) -> np.ndarray:
        return ticks if self.usual is None else _nearest_days(ticks, self.usual) * DAY

    def _rank(self, ticks: np.ndarray, side: Any) -> np.ndarray:
        weeks, within = np.divmod(self._placed(ticks) - MONDAY, WEEK)
        return weeks * len(self.slots) + self.slots.searchsorted(within, side)

    def on_grid(self, ticks: np.ndarray) -> np.ndarray:
        return self._rank(ticks, "right") > self._rank(ticks, "left")

    def skipped(self, ticks: np.ndarray) -> np.ndarray:
        return (self._rank(ticks[1:], "left") - self._rank(ticks[:-1], "right")).clip(0)

    def after(self, ticks: np.ndarray, steps: np.ndarray) -> np.ndarray:
        weeks, slot = np.divmod(self._rank(ticks, "right") + steps - 1, len(self.slots))
        return MONDAY + weeks * WEEK + self.slots[slot] + ticks - self._placed(ticks)


_Grid = _Even | _Monthly | _Weekly


@dataclass(frozen=True, eq=False)
class Calendar:
    """A grid of steps.

    Attributes:
        grid: Where the steps lie.
        local: Whether the grid follows the local clock, and so moves when the clocks change.
        holiday: The most steps that a night may skip as holidays, which leave business days adjacent. Such
            nights must be rare.
    """

    grid: _Grid
    local: bool = True
    holiday: int = 0

    @classmethod
    def of(cls, index: pd.Index, seasons: Sequence[float] = ()) -> Calendar | None:
        """The calendar of sorted stamps, which may have replicates and gaps; None if they keep to none.

        Args:
            index: Numbers, durations or dates.
            seasons: The periods of the model's seasons, in steps. A season must keep its phase, so holidays are then
                steps too. So are closed days and hours, if a period counts them, as 7 days or 24 hours do.
        """
        ticks = np.unique(_ticks(index, local=False))
        if len(ticks) < 3:
            return None
        if not isinstance(index, pd.DatetimeIndex):
            grid = _even(ticks)
            # Numbers may be dates in disguise, such as 20240131 or the numbers of business days.
            dense = index.dtype.kind == "m" or len(ticks) >= MOST * (len(ticks) + grid.skipped(ticks).sum())
            return cls(grid) if dense and _fits(grid, ticks) else None
        clock = np.unique(_ticks(index, local=True))
        found = next((grid for grid in _grids(clock) if _fits(grid, clock)), None)
        if isinstance(found, _Weekly):
            business = 5 <= found.open_days < 7 and not seasons
            return cls(_opened(found, seasons), holiday=business * HOLIDAYS * len(found.slots) // found.open_days)
        if isinstance(found, _Monthly):
            return cls(found)
        even = _even(ticks)
        clocked = found is not None and found.gap > HOUR and not (DAY % found.gap and found.gap % DAY)
        if found is not None and clocked and len(np.unique(np.diff(clock))) <= len(np.unique(np.diff(ticks))):
            return cls(found)
        if _fits(even, ticks):
            return cls(even, local=False)
        return None if found is None else cls(found)

    def holds(self, index: pd.Index) -> bool:
        """Whether these stamps lie on the grid."""
        return _share(self.grid.on_grid(_ticks(index.unique(), self.local))) >= ON_GRID

    def absent(self, index: pd.Index) -> pd.Index:
        """The steps that lie between these sorted stamps."""
        index = index.unique()
        ticks = _ticks(index, self.local)
        counts = self.grid.skipped(ticks)
        holidays = (counts > 0) & (counts <= self.holiday) & (np.diff(ticks // DAY) > 0)
        if holidays.sum() <= max(HOLIDAYS, RARE * len(counts)):
            counts[holidays] = 0
        if counts.sum() > max(MOST_ABSENT, 10 * len(index)):
            k = int(counts.argmax())
            raise DataError(
                f"{counts[k]:,} steps of the calendar lie between {index[k]} and {index[k + 1]}, which is too many to "
                "take as missing; correct the stamps, or leave them out to make each row one step"
            )
        steps = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts) + 1
        found = self._stamps(self.grid.after(np.repeat(ticks[:-1], counts), steps), index)
        return found[~found.isin(index)]

    def following(self, index: pd.Index, count: int) -> pd.Index:
        """The `count` steps after the last stamp. Holidays to come are unknown."""
        last = _ticks(index[-1:], self.local)
        return self._stamps(self.grid.after(last, np.arange(1, 2 * count + 2)), index)[:count]

    def _stamps(self, ticks: np.ndarray, like: pd.Index) -> pd.Index:
        """A time of day that the clocks skip moves to the end of the change. One that they repeat is the first."""
        if like.dtype.kind not in "Mm":
            return pd.Index(ticks, name=like.name)
        index: Any = pd.Index(ticks.astype(f"{like.dtype.kind}8[us]"), name=like.name)
        if (zone := getattr(like, "tz", None)) is None:
            return index
        if not self.local:
            return index.tz_localize("UTC").tz_convert(zone)
        return index.tz_localize(zone, ambiguous=np.ones(len(index), bool), nonexistent="shift_forward").unique()


def _ticks(index: Any, local: bool) -> np.ndarray:
    if index.dtype.kind not in "Mm":
        return index.to_numpy(dtype=np.int64 if index.dtype.kind in "iu" else np.float64)
    return (index.tz_localize(None) if local and getattr(index, "tz", None) else index).as_unit("us").asi8


def _months(ticks: np.ndarray) -> np.ndarray:
    return ticks.astype("M8[us]").astype("M8[M]")


def _nearest_days(ticks: np.ndarray, usual: int) -> np.ndarray:
    return (ticks - usual + DAY // 2) // DAY


def _share(flags: np.ndarray) -> float:
    return float(flags.mean()) if len(flags) else 1.0


def _fits(grid: _Grid, ticks: np.ndarray) -> bool:
    single = grid.skipped(ticks) == 0
    closes = isinstance(grid, _Weekly) and (grid.usual is None or grid.open_days < 5)
    enough = single.all() or (single.sum() >= 3 and single.mean() >= (MOST if closes else ADJACENT))
    return bool(enough) and _share(grid.on_grid(ticks)) >= ON_GRID


def _even(ticks: np.ndarray) -> _Even:
    """The step is the typical one among the short gaps, since absent rows only make gaps longer."""
    gaps = np.sort(np.diff(ticks))
    near = gaps[abs(gaps / gaps[(len(gaps) - 1) // 4] - 1) <= JITTER]
    return _Even(near[(len(near) - 1) // 2])


def _grids(clock: np.ndarray) -> Iterator[_Grid]:
    """The grids that sorted, distinct local times may keep to, the likeliest first."""
    if np.diff(clock).min() >= 25 * DAY:
        yield from _monthly(clock)
    angle = np.angle(np.exp(2j * np.pi * (clock[-100:] % DAY / DAY)).mean())
    usual = round(angle / (2 * np.pi) * 1440) % 1440 * (DAY // 1440)
    days, even = _nearest_days(clock, usual), _even(clock)
    if not np.diff(days).all():
        yield from _opening_hours(clock)
    elif even.gap > (1 + JITTER) * DAY:
        yield even
        yield _Weekly(_open_days(days) * DAY, usual)
    elif abs(even.gap / DAY - 1) <= JITTER:
        yield _Weekly(_open_days(days) * DAY, usual)
    yield even


def _monthly(clock: np.ndarray) -> Iterator[_Monthly]:
    months = _months(clock)
    if not (stride := int(np.diff(months).view(np.int64).min())):
        return
    day = int(np.bincount(clock // DAY - months.astype("M8[D]").view(np.int64)).argmax()) + 1
    weekday = np.arange(7) == _weekdays(clock[-1:] // DAY)
    rules: list[tuple[Any, ...]] = [(31,), (day,), (1, "1111100"), (31, "1111100", "backward")]
    even = len(np.unique(np.diff(clock))) == 1
    if not even:  # such as the third Friday, or the last
        rules += [((day - 1) // 7 * 7 + 1, weekday), (31, weekday, "backward")]
    best = max((_Monthly(stride, *rule) for rule in rules), key=lambda grid: grid.on_the_day(clock).sum())
    if best.on_the_day(clock).mean() >= (1 if even else MOST):
        yield best


def _weekdays(days: np.ndarray) -> np.ndarray:
    return (days - MONDAY // DAY) % 7


def _open_days(days: np.ndarray) -> np.ndarray:
    """The days of the week that have rows. One is closed once it was passed over twice, and a whole weekend at once."""
    met = np.bincount(_weekdays(days), minlength=7)
    passed = np.bincount(_weekdays(np.arange(days[0], min(days[-1], days[0] + 13) + 1)), minlength=7)
    closed = (met <= RARE * met.max()) & (passed > 1)
    closed[5:] |= not met[5:].any() and passed[5:].all()
    return np.flatnonzero(~closed)


def _opening_hours(clock: np.ndarray) -> Iterator[_Weekly]:
    """Several rows a day, if some hours or days are always without one."""
    days, (times, counts) = np.unique(clock // DAY), np.unique(clock % DAY, return_counts=True)
    full = len(days) > 1 and len(clock) == len(days) * len(times)
    if counts.max() < 2 or not (full or clock[-1] - clock[0] >= 2 * DAY):
        return
    slots = (_open_days(days)[:, None] * DAY + times[counts > RARE * counts.max()]).ravel()
    if clock[-1] - clock[0] >= 3 * WEEK:  # long enough to show a day with shorter hours
        slots = slots[np.isin(slots, (clock - MONDAY) % WEEK)]
    gaps = np.diff(slots, append=slots[:1] + WEEK)
    # Within one week, a few hours may be absent each day by chance.
    if len(np.unique(gaps)) > 1 and (clock[-1] - clock[0] >= WEEK or len(slots) * gaps.min() <= MOST * WEEK):
        yield _Weekly(slots)


def _opened(grid: _Weekly, seasons: Sequence[float]) -> _Grid:
    """The grid with its closed days and hours as steps, if a season's period counts those."""
    if grid.usual is not None:
        return replace(grid, slots=np.arange(7) * DAY) if CALENDAR_DAYS & {*seasons} else grid
    gap = np.gcd.reduce(np.diff(grid.slots, append=grid.slots[:1] + WEEK))
    others = {*seasons} - {len(grid.slots) / grid.open_days, len(grid.slots)}
    brief = len(grid.slots) * gap >= MOST * WEEK  # A logger's nightly pause would put any other season out of phase.
    return _Even(gap) if (others if brief else others & {DAY / gap, WEEK / gap}) else grid
