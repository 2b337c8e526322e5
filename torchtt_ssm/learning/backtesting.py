"""Backtests: one pass of the learner, which forecasts from its online posterior at every origin."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..data.header import Header
from ..inference.backtest.draws import FIGURES, forecasts
from ..inference.parcel import copy_to
from ..inference.states.ladder import CHEAP_STATES
from ..inference.verdict import ReliabilityWarning
from ..limits import check_size
from ..models import Structural
from ..models.base import StateSpaceModel
from ..models.calling.fields import reads
from ..models.datum import Datum
from ..models.pool import Track
from ..results.backtest import Backtest, scored_rows
from .learner import ManagedLearner
from .run import Run
from .setup import blaming

UNSETTLED_SHARE = 0.1  # of the forecasts, above which a backtest warns


def backtest(
    model: StateSpaceModel,
    data: Any,
    *,
    horizon: int = 1,
    start: Any = None,
    period: int | None = None,
    times: Any = None,
    covariates: Any = None,
    by: Any = None,
    **learner: Any,
) -> Backtest:
    """Forecast from every step from `start` on, each time from the data up to there alone, and score the forecasts.

    The result's `notes` say where the arguments look ahead, as covariates and standardised data do.

    Args:
        model: As for `SequentialLearner`.
        data: One series or many, as for `SequentialLearner.fit`.
        horizon: The most steps ahead.
        start: The first origin, as a number of steps. For one series with dates it may be a date, which stands for
            the last step that is not later. By default it is half of the steps.
        period: The naive forecast repeats the value of so many steps earlier. By default it is the longest whole
            season of a `Structural` model, and else 1.
        times: As for `fit`.
        covariates: As for `fit`.
        by: As for `fit`. The series share their parameters, and origin t is the t-th step of each.
        learner: The arguments of `SequentialLearner`, except `resume`.

    Warns:
        ReliabilityWarning: `max_seconds` ended the pass early, or many forecasts come from unsettled steps.
    """
    if learner.get("resume"):
        raise ValueError("a backtest cannot resume, since a run keeps only its latest posterior")
    if period is None:
        seasons = model.periods if isinstance(model, Structural) else []
        period = max((int(steps) for steps in seasons if steps.is_integer()), default=1)
    check_size({"horizon": horizon})
    check_size({"period": period})
    if learner.get("algorithm") == "basic":
        raise ValueError("a backtest needs draws, and algorithm 'basic' has no sampler")
    walker = ManagedLearner(model, **learner)
    origins = _Origins(horizon, start)
    walker.walk(origins.visit, data, times, covariates, by)
    if not origins.found:
        raise TimeoutError(f"the time was up at step {walker.t}, before the first origin; raise max_seconds")
    result = origins.result(period)
    if origins.unfinished or 1 - np.mean(origins.settled) > UNSETTLED_SHARE:
        warnings.warn("; ".join(result.notes), ReliabilityWarning, stacklevel=2)
    return result


class _Origins:
    """Collects the forecasts while the learner takes its steps."""

    def __init__(self, horizon: int, start: Any) -> None:
        self._horizon, self._start = horizon, start
        self._reads_previous: dict[int, bool] = {}
        self.found: list[np.ndarray] = []
        self.settled: list[bool] = []

    def visit(self, run: Run, steps: list[tuple[Datum, float]]) -> None:
        if run.state is None:
            pool = run.problem.pool
            self._header, self._pooled, self._length = run.header, pool is not None, len(steps)
            self._tracks = pool.tracks if pool else {"": Track([d for d, _ in steps], [label for _, label in steps])}
            self._first = _first_origin(self._start, run.header, [label for _, label in steps], self._pooled)
            sizes = {"series": len(self._tracks), "origins": len(steps) - self._first}
            check_size(sizes | {"horizon": min(self._horizon, sizes["origins"])}, len(FIGURES) * len(run.header.names))
        elif run.t >= self._first:
            ahead = [datum for datum, _ in steps[run.t : run.t + self._horizon]]
            if ahead[0].y.device != run.setup.device:  # the run has moved since they were read
                ahead = [copy_to(datum, run.setup.device) for datum in ahead]
            with blaming(f"{run.t}, in its forecast"):
                self.found.append(forecasts(run.problem, run.state.recursion, ahead, self._feedback(run, ahead)))
            self.settled.append(run.history[run.t - 1].settled)
        settings = replace(run.setup.settings, budget=0) if self._puts_off_replays(run) else run.setup.settings
        run.problem = replace(run.problem, settings=settings)

    def _puts_off_replays(self, run: Run) -> bool:
        """Whether the next step does without a replay. No forecast needs the posteriors before the first origin.

        Replays then wait for the steps first, first / 2, first / 4 and so on. This holds only for a wide Kalman filter,
        whose replays take most of the time and whose likelihood stays exact without them.
        """
        if run.state is None or run.t >= self._first or run.setup.settings.max_replay_steps:
            return False
        wide = run.history[run.t - 1].filter == "kalman" and run.problem.model.state_dim > CHEAP_STATES
        return wide and run.t + 1 not in (self._first >> k for k in range(self._first.bit_length()))

    def _feedback(self, run: Run, ahead: Sequence[Datum]) -> int:
        """How many steps ahead the model takes before it reads an observation from after the origin."""
        for count, datum in enumerate(ahead[1:], 1):
            if datum.step.t not in self._reads_previous:
                self._reads_previous[datum.step.t] = reads(run.problem.model, datum.step, "previous")
            if self._reads_previous[datum.step.t]:
                return count
        return len(ahead)

    @property
    def unfinished(self) -> int:
        """The origins that were not reached."""
        return self._length - self._first - len(self.found)

    def result(self, period: int) -> Backtest:
        header, parts = self._header, {}
        figures = np.full((len(self.found), *self.found[0].shape), np.nan)
        for own, found in zip(figures, self.found, strict=True):
            own[:, : found.shape[1]] = found
        for k, (name, track) in enumerate(self._tracks.items()):
            values = torch.stack([row.y for row in track.rows]).double().cpu().numpy()
            observed = pd.DataFrame(values, header.index(track.labels), list(header.names))
            parts[name] = scored_rows(observed, self._first, figures[:, k], self.settled, period)
        notes = _looks_ahead(header, list(self._tracks.values()), range(self._first, self._length))
        if self.unfinished:
            notes.insert(0, f"the time was up before the last {self.unfinished} origins; raise max_seconds")
        return Backtest.of(parts if self._pooled else parts[""], period, notes)


def _first_origin(start: Any, header: Header, labels: list[float], pooled: bool) -> int:
    last = len(labels) - 1
    if not last:
        raise ValueError("a backtest needs at least two steps: one to learn from and one to forecast")
    if isinstance(start, str | date | np.datetime64):
        if pooled or header.kind not in ("dates", "zoned"):
            raise ValueError(f"the first origin can be a date only for one series with dates; got {start!r}")
        stamp, index = pd.Timestamp(start), header.index(labels)
        count = int((index <= (stamp if stamp.tz else stamp.tz_localize(getattr(index, "tz", None)))).sum())
        if not 1 <= count <= last:
            raise ValueError(f"the first origin must be from {index[0]} on and before {index[-1]}, got {stamp}")
        return count
    if start is None:
        return len(labels) // 2
    if isinstance(start, bool) or not isinstance(start, Integral) or not 1 <= int(start) <= last:
        raise ValueError(f"the first origin must be a date, or a number of steps from 1 to {last}; got {start!r}")
    return int(start)


def _looks_ahead(header: Header, tracks: Sequence[Track], origins: range) -> list[str]:
    """What the forecasts know that was not known at their origins."""
    notes = []
    if header.standardization is not None:
        notes.append("looks ahead: the data were standardised, with a mean and an sd that may come from later rows")
    if header.covariate_names:
        notes.append(f"looks ahead: each forecast knows the later values of {', '.join(header.covariate_names)}")
    if header.kind != "none" and len(tracks) > 1:
        for t in origins:
            earliest = min(track.labels[t - 1] for track in tracks if len(track.labels) > t)
            if any(track.labels[min(t, len(track.labels)) - 1] > earliest for track in tracks):
                notes.append(
                    "looks ahead: the series' steps have different time stamps, so the shared parameters learn from "
                    "times after some origins; give all series the same stamps, with missing values where need be"
                )
                break
    return notes
