"""Reading a file as the run that it continues read it.

The same flags need not give the same stamps again. An earlier release may have taken quarters for months or for plain
numbers, or left out a column of hours. And new rows may show that weeks are epidemiological ones. A run goes on as it
began, so such readings are tried until one gives the run's own stamps.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import pandas as pd

from ..data.header import Header
from ..data.options import DataOptions
from ..data.panel import Panel
from ..data.series import DataError, Series, time_stamps
from .console import say
from .jobs import Job
from .pooling import PooledJob

_Job = TypeVar("_Job", bound=Job | PooledJob)
_DAY = pd.Timedelta(days=1)


def as_it_began(job: _Job, run: Header, labels: Mapping[str, Sequence[float]], quiet: bool = False) -> tuple[_Job, Any]:
    """The job with the flags that give the run's stamps, and its series or panel.

    If there are no such flags, the file has changed. It is then read as asked, and the learner names the difference.

    Args:
        job: The file and the flags as they were given.
        run: The header of the run.
        labels: Those of the run's steps, for each series of a panel, or under "" for a single series.
        quiet: Whether to print no notes.
    """
    absent = {name: set(own) for name, own in (run.absent or {}).items()}
    stamps = {name: run.index([x for x in own if x not in absent.get(name, ())]) for name, own in labels.items()}
    failure = None
    try:
        asked = job.read(run, quiet)
    except DataError as error:
        failure = error
    else:
        if _agrees(asked, run, stamps):
            return job, asked
    for reading in _readings(job.reading, run, stamps):
        with suppress(DataError):
            other: Any = job if reading == job.reading else job.under(reading)
            if _agrees(data := _restamped(other.read(run, True), stamps), run, stamps):
                if not quiet:
                    say("note: the times are read as when the run began; --overwrite reads them anew")
                return other, data
    if failure is not None:
        raise failure
    return job, asked


def _readings(given: DataOptions, run: Header, stamps: Mapping[str, pd.Index]) -> Iterator[DataOptions]:
    """The flags as they are, and with each that turns off a way of reading times."""
    found = [given]
    if run.kind == "none" and given.index is None:
        found.append(replace(given, index=0))
    if run.kind in ("numbers", "dates") and given.date_order == "auto":
        found.append(replace(given, date_order="numbers" if run.kind == "numbers" else "ymd"))
    if any(index.has_duplicates for index in stamps.values()):  # the hour that comes twice, as replicates
        found.append(replace(given, sort=True))
    yield from found
    if not given.columns:  # A part of the time may have been an observed column.
        yield from (replace(reading, columns=run.names) for reading in found)


def _parts(data: Series | Panel) -> Mapping[str, Series]:
    return data if isinstance(data, Panel) else {"": data}


def _agrees(data: Series | Panel, run: Header, stamps: Mapping[str, pd.Index]) -> bool:
    """Whether the data have the run's columns and start with its stamps."""
    for name, series in _parts(data).items():
        series = run.adopt(series)
        if Header.of(series).kind != run.kind or (series.names != run.names and run.names != ("y1",)):
            return False
        if name in stamps and run.kind != "none":
            own = run.index(run.labels(series, 0)[: len(stamps[name])])
            if not own.equals(stamps[name]):
                return False
    return True


def _restamped(data: Series | Panel, stamps: Mapping[str, pd.Index]) -> Series | Panel:
    found = dict(_parts(data))
    for name in found.keys() & stamps.keys():
        index, old = found[name].index, stamps[name]
        if all(isinstance(x, pd.DatetimeIndex) and x.tz is None for x in (index, old)) and len(index) >= len(old):
            index = _like(index, old)
            found[name] = replace(found[name], index=index, times=time_stamps(index))
    return replace(data, series=found) if isinstance(data, Panel) else found[""]


def _like(index: Any, old: Any) -> pd.Index:
    """The dates as the `old` ones were read: without their hours, or with weeks that start on Monday."""
    if not old.is_normalized:
        return index
    if old.has_duplicates and not index.is_normalized:
        days = index.floor("D")
        return days if days[: len(old)].equals(old) else index.ceil("D") - _DAY  # Hour 24 belongs to the day before.
    shifts = old - index[: len(old)]
    if (old.dayofweek == 0).all() and (index.dayofweek == 6).all() and abs(shifts).max() < 7 * _DAY:
        return old.append(index[len(old) :] + shifts[-1]).rename(index.name)
    return index
