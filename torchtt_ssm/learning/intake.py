"""From the rows that a caller gives to the steps that a run must take, for one series.

The rows either follow the steps so far, or are the whole series from its first row. Nothing here changes a file, or
a step that the run has taken. `pooling` does the same for a panel, and `absent` adds the steps that have no row.
"""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from ..data.header import Header
from ..data.series import DataError, Series
from ..models.datum import Datum
from ..models.pool import Track
from . import absent
from .rows import first_change, rows_of, starts_with
from .run import Run, Setup, take_again


class Plan(NamedTuple):
    """How to go on.

    Attributes:
        run: The run to go on with. It is a new one if there was none, or if steps had to be taken again.
        steps: The steps to take, with their labels.
        kept: If some steps of the old run no longer stand, the number of those that do.
    """

    run: Run
    steps: list[tuple[Datum, float]]
    kept: int | None = None


def plan(setup: Setup, run: Run | None, series: Series, whole: bool) -> Plan:
    """The plan for `series`. If it is `whole`, it starts with the rows that `run` already has."""
    if run is None:
        track = track_of(setup, Header.of(series), series)
        run = started(setup, series, track)
        run.header, tracks = absent.filled(run.problem.model, run.header, {"": track})
        return Plan(run, _steps(tracks[""], 0))
    t = run.t
    series = run.header.adopt(series, None if whole else run.labels[t - 1])
    run.header.check(Header.of(series))
    if not whole and absent.follow_directly(run.header, run.labels, t, labels := run.header.labels(series, t)):
        return Plan(run, list(zip(rows_of(series, setup.like, run.data[t - 1]), labels, strict=True)))
    old = absent.given(run.header, "", Track(run.data[:t], run.labels[:t]))
    track = track_of(setup, run.header, series, None if whole else old)
    standing = t - _has_grown(run, old, track, series) if whole else t
    header, tracks = absent.filled(run.problem.model, run.header, {"": track})
    track = tracks[""]
    kept = next((k for k in range(standing) if track.labels[k : k + 1] != run.labels[k : k + 1]), standing)
    if kept == t:
        run.header = header
        return Plan(run, _steps(track, t))
    # Rows that the caller will not give again are taken here, so that an interruption cannot lose them.
    count = kept if whole else max(kept, absent.steps_to_hold(header, "", track, len(old.rows)))
    return Plan(_taken_again(replace(run, header=header), track, count), _steps(track, count), kept)


def track_of(setup: Setup, header: Header, series: Series, earlier: Track | None = None) -> Track:
    """The rows of `series`, after the `earlier` ones."""
    rows, labels = (earlier.rows, earlier.labels) if earlier else ([], [])
    new = rows_of(series, setup.like, rows[-1] if rows else None)
    return Track([*rows, *new], [*labels, *header.labels(series, len(rows))], series.open_end)


def started(setup: Setup, series: Series, track: Track, tracks: Mapping[str, Track] | None = None) -> Run:
    """A run without steps. For a panel of `tracks`, `series` and `track` are its first."""
    run = Run.start(setup, series, track.rows[0], tracks)
    run.header = absent.prepared(run.header, setup.model, track.labels)
    if series.row_numbers is not None:
        for note in series.notes:
            warnings.warn(note, stacklevel=2)
    if shared := [name for name in series.names if name in run.problem.model.state_names]:
        names = "it y1" if len(series.names) == 1 else f"the observed columns y1 to y{len(series.names)}"
        warnings.warn(f"column {shared[0]!r} has the name of a state, so the results call {names}", stacklevel=2)
    return run


def _steps(track: Track, first: int) -> list[tuple[Datum, float]]:
    return list(zip(track.rows[first:], track.labels[first:], strict=True))


def _has_grown(run: Run, old: Track, new: Track, series: Series) -> bool:
    """Whether the last of the `old` rows has changed. Only that may, and only if its line was still being written."""
    count, advice = len(old.rows), "continuing needs the whole series, with its old rows as they were"
    if len(series) < count:
        raise DataError(f"the run has {count} steps but the series has only {len(series)} rows; {advice}")
    if (changed := first_change(old.rows, new.rows[:count])) is None:
        return False
    t = old.rows[changed].step.t
    if t != run.t or run.header.open_step not in (t, None):
        raise DataError(f"step {t} ({series.index[changed]}) differs from the run's; {advice}")
    warnings.warn(f"step {t} was read from a line that has grown since, and is taken again", stacklevel=2)
    return True


def _taken_again(run: Run, track: Track, t: int) -> Run:
    """A run of the first `t` steps of `track`. It starts from the first, since a run keeps only its latest state."""
    data = track.rows[:t]
    problem = replace(run.problem, data=data)
    state, history = take_again(problem, lambda: None)
    same = track.labels[:t] == run.labels[:t]
    history = run.history[:t] if same else history
    return replace(run, problem=problem, data=data, labels=track.labels[:t], history=history, state=state)


def refuse_repeat(run: Run, series: Series, last: range) -> None:
    """Refuse to append rows that start with all the steps so far, or with those taken of the rows `last`."""
    series = run.header.adopt(series) if series.row_numbers is not None else series
    for first, end in ((0, run.t), (last.start, min(last.stop, run.t))):
        if starts_with(series, absent.given(run.header, "", Track(run.data[first:end], run.labels[first:end])).rows):
            remedy = "Leave them out" if first else "Pass append=False to go on with the rest"
            raise DataError(
                f"these rows start with those of steps {first + 1} to {end}, which would then count twice. "
                f"{remedy}, or pass append=True if they are new"
            )
