"""Steps of a calendar that have no row, such as closed days or an outage.

The built-in models move by one step for each row, so such steps are put in as missing observations. The calendar is
found from all the rows so far. New rows may therefore change which earlier steps were absent, and the run then takes
its steps again. So rows give the same steps whether they arrive at once or one by one.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from heapq import merge
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..data.calendars import Calendar
from ..data.header import Header
from ..data.series import CLOCKS_BACK, DataError, repeated_by_clocks, time_stamps
from ..models import BUILT_IN, Structural
from ..models.calling.bound import BoundModel
from ..models.calling.fields import reads
from ..models.contract import Model, Step
from ..models.datum import Datum
from ..models.pool import Track

SETTLED = 256  # After so many even steps, one more cannot change the calendar.
YEARS = range(1700, 2101)  # Whole numbers without a name are a calendar only within these.
FEWEST = 8  # Fewer stamps than this may seem uneven only because their calendar has yet to show.


def _is_built_in(model: Model) -> bool:
    return isinstance(model, tuple(BUILT_IN.values()))


def _needs_no_calendar(header: Header) -> bool:
    """Whether there are no stamps, or no steps are put in and uneven stamps have been pointed out already."""
    return header.kind == "none" or (header.seasons is None and header.uneven)


def prepared(header: Header, model: Model, labels: Sequence[float]) -> Header:
    """The header of a new run. What is left of a frame's row numbers is no calendar."""
    timed = header.kind != "none" and (not header.row_numbers or (labels[0] in YEARS and labels[-1] in YEARS))
    if not timed or not _is_built_in(model):
        return header
    return replace(header, seasons=tuple(model.periods) if isinstance(model, Structural) else ())


def follow_directly(header: Header, earlier: Sequence[float], t: int, labels: Sequence[float]) -> bool:
    """A quick test that rows with these `labels` are just the next steps after the first `t` of the `earlier` ones."""
    if _needs_no_calendar(header):
        return True
    gaps, absent = np.diff([*earlier[max(t - SETTLED, 0) : t], *labels]), (header.absent or {}).get("")
    return bool((gaps == gaps[0]).all()) and not (absent and absent[-1] >= earlier[t - 1])


def given(header: Header, name: str, track: Track) -> Track:
    """The steps of the series `name` that came from rows."""
    if not (absent := set((header.absent or {}).get(name, ()))):
        return track
    kept = [k for k, label in enumerate(track.labels) if label not in absent]
    return Track([track.rows[k] for k in kept], [track.labels[k] for k in kept], track.open_end)


def steps_to_hold(header: Header, name: str, track: Track, rows: int) -> int:
    """How many of the steps of a filled `track` it takes to hold so many of its `rows`."""
    return given(header, name, track).rows[rows - 1].step.t


def filled(model: BoundModel, header: Header, tracks: Mapping[str, Track]) -> tuple[Header, dict[str, Track]]:
    """All the rows of some series as steps, and the header that lists the absent ones.

    The series of a panel share their parameters, so they take the calendar of the longest wherever they lie on it.
    """
    if _needs_no_calendar(header):
        return header, dict(tracks)
    indexes = {name: header.index(track.labels) for name, track in tracks.items()}
    seasons = header.seasons or ()
    longest = max(indexes.values(), key=len)
    shared = Calendar.of(longest, seasons)
    calendars = {
        name: shared if index is longest or (shared and shared.holds(index)) else Calendar.of(index, seasons)
        for name, index in indexes.items()
    }
    fills = header.seasons is not None
    for index in indexes.values():
        if not header.uneven and repeated_by_clocks(again := index[index.duplicated()], len(index)):
            header = replace(header, uneven=True)
            warnings.warn(f"took the rows at {again[0]} as replicates, but they {CLOCKS_BACK}", stacklevel=2)
    if not header.uneven and (name := _first_uneven(indexes, calendars, fills)) is not None:
        header = replace(header, uneven=True)
        _point_out(model, name, tracks[name].rows[1].step)
    if not fills:
        return header, dict(tracks)

    found, before = {}, header.absent or {}
    absent: dict[str, Sequence[float]] = {}
    for name, track in tracks.items():
        stamps: Any = calendar.absent(indexes[name]) if (calendar := calendars[name]) else indexes[name][:0]
        labels = (stamps if header.kind == "numbers" else stamps.as_unit("us").asi8).tolist()
        found[name] = _with_steps(track, labels, time_stamps(stamps).tolist())
        absent |= {name: tuple(labels)} if labels else {}
    if new := [(name, label) for name in absent for label in sorted({*absent[name]} - {*before.get(name, ())})]:
        where = f" of series {new[0][0]!r}" if new[0][0] else ""
        warnings.warn(
            f"{len(new)} step(s) of the calendar have no row, from {header.index([new[0][1]])[0]}{where}: "
            "took these gaps as missing observations",
            stacklevel=2,
        )
    return replace(header, absent=absent), found


def _with_steps(track: Track, labels: list[float], times: list[float]) -> Track:
    """The rows with an empty step at each of these stamps. Such a step has the covariates of the next row."""
    rows: list[Datum] = []
    absent = iter(zip(labels, times, strict=True))
    label, time = next(absent, (None, 0.0))
    for row, own in zip(track.rows, track.labels, strict=True):
        while label is not None and label < own:
            nothing = torch.full_like(row.y, torch.nan), torch.zeros_like(row.y, dtype=torch.bool)
            rows.append(_after(rows[-1], Datum(replace(row.step, t=0, time=time), *nothing, True)))
            label, time = next(absent, (None, 0.0))
        rows.append(_after(rows[-1], row) if rows else row)
    return Track(rows, list(merge(track.labels, labels)), track.open_end)


def _after(last: Datum, row: Datum) -> Datum:
    t, dt = last.step.t + 1, row.step.time - last.step.time
    same = (row.step.t, row.step.dt) == (t, dt)
    return row if same else replace(row, step=replace(row.step, t=t, dt=dt, previous=last.y))


def _first_uneven(indexes: Mapping[str, pd.Index], calendars: Mapping[str, Calendar | None], fills: bool) -> str | None:
    """The first series whose steps will not be evenly spaced on a calendar."""
    for name, index in indexes.items():
        if (calendar := calendars[name]) is None:
            if index.nunique() >= FEWEST:
                return name
        elif not fills:
            try:
                if len(calendar.absent(index)):
                    return name
            except DataError:  # There are too many to list.
                return name
    return None


def _point_out(model: BoundModel, name: str, step: Step) -> None:
    if _is_built_in(model.module):
        cause = "this run takes each row as one step"
    elif reads(model, step, "dt"):
        return
    else:
        cause = "the model never reads step.dt, so it takes each row as one step"
    where = f" of series {name!r}" if name else ""
    warnings.warn(
        f"the time stamps{where} are uneven or have gaps, and {cause}; give each absent step as a missing row",
        stacklevel=2,
    )
