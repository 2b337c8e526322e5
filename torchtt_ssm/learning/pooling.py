"""From the series and rows that a caller gives to the steps that a pooled run must take."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from ..data.header import Header
from ..data.panel import Panel, naming
from ..data.series import DataError
from ..inference.states.panel.blocks import pool_of
from ..models.pool import Pool, Track
from ..numerics.deadline import interruptible
from ..settings import Settings
from . import absent
from .intake import Plan, started, track_of
from .progress import Progress
from .rows import first_change, starts_with
from .run import Run, Setup, blaming, take_again

WHOLE = "continuing needs the whole panel, with its old rows as they were"


def plan(setup: Setup, run: Run | None, panel: Panel, whole: bool | None, progress: Progress) -> Plan:
    """The plan for `panel`. New rows that belong to the steps so far are taken here, by taking all those steps again.

    Unless the panel is `whole`, its rows follow those that were taken. None is as False, but refuses rows that look
    like a repeat. If the time runs out, `OutOfTime` leaves the run as it was.
    """
    if run is None:
        run, kept = _started(setup, panel), None
    else:
        run, kept = _extended(setup, run, panel, whole, progress)
    return Plan(run, [(datum, t) for t, datum in enumerate(pool_of(run.problem).steps, 1) if t > run.t], kept)


def _check(settings: Settings) -> None:
    if settings.joint or settings.particles:
        raise ValueError(
            "a pooled fit needs the default recursion; leave out filter joint, algorithm, preconditioner and particles"
        )


def _started(setup: Setup, panel: Panel) -> Run:
    _check(setup.settings)
    header = panel.header
    tracks = {name: track_of(setup, header, series) for name, series in panel.items()}
    run = started(setup, next(iter(panel.values())), next(iter(tracks.values())), tracks)
    run.header, tracks = absent.filled(run.problem.model, run.header, tracks)
    if run.header.absent:
        with blaming(1):
            run.problem = replace(run.problem, pool=Pool.of(run.problem.model, tracks))
    return run


def _extended(setup: Setup, run: Run, panel: Panel, whole: bool | None, progress: Progress) -> tuple[Run, int | None]:
    """The run with the rows of `panel` in its pool, and 0 if its steps had to be taken again."""
    if run.problem.pool is None:
        raise DataError("the run is of one series, and these are many; start a new run to pool them")
    taken = {name: absent.given(run.header, name, track) for name, track in run.problem.pool.taken(run.t).items()}
    header, tracks = absent.filled(run.problem.model, run.header, _joined(setup, run.header, taken, panel, whole))
    with blaming(1):
        pool = Pool.of(run.problem.model, tracks)
    if _continues(run, pool):
        run.header, run.problem = header, replace(run.problem, pool=pool)
        return run, None
    t = max(absent.steps_to_hold(header, name, tracks[name], len(track.rows)) for name, track in taken.items())
    with progress.showing(0, t, "rebuilding"), interruptible(setup.clock.is_up):
        return _replayed(replace(run, header=header), pool, t, progress.tick), 0


def _joined(
    setup: Setup, header: Header, taken: Mapping[str, Track], panel: Panel, whole: bool | None
) -> dict[str, Track]:
    """The rows that were `taken`, with those of `panel`."""
    last = {} if whole else {name: track.labels[-1] for name, track in taken.items()}
    panel = Panel({name: header.adopt(series, last.get(name)) for name, series in panel.items()})
    header.check(panel.header)
    if whole:
        tracks = {name: track_of(setup, header, series) for name, series in panel.items()}
        _require_old_rows(taken, tracks, panel)
        return tracks
    tracks = dict(taken)
    for name, series in panel.items():
        if whole is None and name in taken and starts_with(series, taken[name].rows):
            raise DataError(
                f"series {name!r} starts with the rows that it has already, which would then count twice. "
                "Pass append=False if this is the whole panel, or append=True if the rows are new"
            )
        with naming(name):
            tracks[name] = track_of(setup, header, series, taken.get(name))
    return tracks


def _require_old_rows(taken: Mapping[str, Track], tracks: Mapping[str, Track], panel: Panel) -> None:
    """A last row that was read from a line without an end may have changed."""
    for name, old in taken.items():
        count, rows = len(old.rows), tracks[name].rows if name in tracks else []
        if len(rows) < count:
            raise DataError(f"the run has {count} rows of series {name!r}, and the data have {len(rows)}; {WHOLE}")
        if (changed := first_change(old.rows, rows[:count])) is not None and changed < count - old.open_end:
            stamp = panel[name].index[changed]
            raise DataError(f"row {changed + 1} ({stamp}) of series {name!r} differs from the run's; {WHOLE}")


def _continues(run: Run, pool: Pool) -> bool:
    """Whether the run's steps so far are also those of `pool`, with the series in the same cohorts."""
    old = run.problem.pool
    assert old is not None
    if list(old.tracks) != list(pool.tracks) or old.lengths(run.t) != pool.lengths(run.t):
        return False
    pairs = zip(old.series, pool.series, strict=True)
    same = all(first_change(before[: run.t], now[: run.t]) is None for before, now in pairs)
    return same and [cohort.members for cohort in old.cohorts] == [cohort.members for cohort in pool.cohorts]


def _replayed(run: Run, pool: Pool, t: int, on_step: Callable[[], None]) -> Run:
    """A run of `t` steps on `pool`, which are enough to hold every row that `run` does. That one stays as it is."""
    data = pool.steps[:t]
    problem = replace(run.problem, data=data, pool=pool)
    state, history = take_again(problem, on_step)
    seconds = run.seconds + sum(step.seconds for step in history)
    labels: list[float] = list(range(1, t + 1))
    return replace(run, problem=problem, data=data, labels=labels, history=history, state=state, seconds=seconds)
