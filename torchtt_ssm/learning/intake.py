"""From the rows that a caller gives to the steps that a run must take, for one series.

The rows either follow the steps so far, or are the whole series from its first row. Nothing here changes a file, or
a step that the run has taken. `pooling` does the same for a panel.
"""

import warnings
from dataclasses import replace
from typing import NamedTuple

from ..data.header import Header
from ..data.series import DataError, Series
from ..models.datum import Datum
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
        rows = rows_of(series, setup.like)
        run = Run.start(setup, series, rows[0])
        return Plan(run, list(zip(rows, run.header.labels(series, 0), strict=True)))
    run.header.check(Header.of(series))
    t = run.t
    if not whole:
        rows = rows_of(series, setup.like, run.data[t - 1])
        return Plan(run, list(zip(rows, run.header.labels(series, t), strict=True)))
    advice = "continuing needs the whole series, with its old rows as they were"
    if len(series) < t:
        raise DataError(f"the run has {t} steps but the series has only {len(series)} rows; {advice}")
    rows = rows_of(series, setup.like)
    steps = list(zip(rows, run.header.labels(series, 0), strict=True))
    if (changed := first_change(run.data[:t], rows[:t])) is None:
        return Plan(run, steps[t:])
    # Only the last step may differ, and only if it was read from a line that was still being written.
    if changed != t - 1 or run.header.open_step not in (t, None):
        raise DataError(f"step {changed + 1} ({series.index[changed]}) differs from the run's; {advice}")
    warnings.warn(f"step {t} was read from a line that has grown since, and is taken again", stacklevel=2)
    return Plan(_one_step_back(run), steps[t - 1 :], t - 1)


def _one_step_back(run: Run) -> Run:
    """It takes the earlier steps again, since a run keeps only its latest state."""
    t = run.t - 1
    data = run.data[:t]
    problem = replace(run.problem, data=data)
    state, _ = take_again(problem, lambda: None)
    return replace(run, problem=problem, data=data, labels=run.labels[:t], history=run.history[:t], state=state)


def refuse_repeat(run: Run, series: Series, last: range) -> None:
    """Refuse to append rows that start with all the steps so far, or with those taken of the rows `last`."""
    for first, end in ((0, run.t), (last.start, min(last.stop, run.t))):
        if starts_with(series, run.data[first:end]):
            remedy = "Leave them out" if first else "Pass append=False to go on with the rest"
            raise DataError(
                f"these rows start with those of steps {first + 1} to {end}, which would then count twice. "
                f"{remedy}, or pass append=True if they are new"
            )
