"""Signs that a model does not suit its data. They are notes beside the verdict, which judges only the computation.

The PIT of an observation is its predictive CDF given the steps before it. Under the model, the PIT values of a column
are independent and uniform (Dawid, 1984). Three tests look at them, and each divides its level among the columns.

Uniformity: the Kolmogorov distance is compared with the Dvoretzky–Kiefer–Wolfowitz bound.

Coverage: a value lies in the 50%, the 90% or the 99% band, or outside them. Let L_t be the likelihood ratio of that
outcome, between errors that are some factor larger than predicted and the model. A stretch of steps k..t is noted if

    w_k L_k ... L_t > 1 / level,        w_k = c / ((c + k - 1) (c + k)),    c = RECENT.

The w_k sum to one, so by Ville's inequality the level holds for all stretches of an endless stream together. Looking
again after every step therefore costs no false alarms.

Autocorrelation: that of PIT - 1/2 over n pairs is about normal with variance 1 / n. Lag l gets the share
1 / (l (l + 1)) of the level.

The series of a panel are tested together. The values of one step share the parameters' error, so there the levels are
approximate.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch

from ..models.calling.parameters import ParameterSpace
from .paths import Draws
from .recursion import Diagnostics
from .states.problem import Problem

# The chances that the tests note a true model.
UNIFORMITY_LEVEL, COVERAGE_LEVEL, AUTOCORRELATION_LEVEL = 0.001, 0.01, 0.01
FAR = 0.1  # the least distance or autocorrelation worth a note; long series show smaller ones under any useful model
RECENT = 100  # the number of steps that recent coverage is taken over
BANDS = (0.5, 0.9, 0.99)
FACTORS = (2.5, 1.5, 0.5)  # by which the errors may be larger than predicted
STEP_RATIO = 30.0  # the most that L_t can be, since the many series of a panel may all be off for one reason
LAGS = 24
BULK = 0.9  # the share of the posterior that must lie at a prior's edge
TAIL = 0.001  # a prior's outermost share, into which it puts the truth once in a thousand times
EDGE = 0.02  # a wider share, which counts only if the posterior is piled up against its end
PILED = 0.15  # the ratio of its 10% and 90% distances from the end: 0.05 if exponential, 0.08 if half-normal
REACHES_ZERO = 0.05  # a prior's 0.1% quantile over its 10% one: 0.01 if it has density at zero, where a scale may rest
PRIOR_DRAWS = 20_000  # so that twenty lie in each tail


@dataclass(frozen=True, eq=False)
class Pits:
    """The PIT values of consecutive steps of one series, or of the series of a panel one after another.

    Attributes:
        values: (rows, n), NaN where a cell is missing.
        steps: (rows,), the step of each row.
    """

    values: np.ndarray
    steps: np.ndarray

    @classmethod
    def of(cls, history: Sequence[Diagnostics], width: int) -> "Pits":
        """The rows of `width` values in these steps, in the order in which they stand there."""
        values = np.array([value for step in history for value in step.pit], float).reshape(-1, width)
        return cls(values, np.repeat([step.t for step in history], [len(step.pit) // width for step in history]))

    @classmethod
    def of_run(cls, problem: Problem, history: Sequence[Diagnostics]) -> "Pits":
        """All steps of a run from its first."""
        pits = cls.of(history, problem.model.observation_dim)
        if problem.pool is None:
            return pits
        lengths = np.array(problem.pool.lengths(len(history)))
        order = np.concatenate([np.flatnonzero(lengths >= step.t) for step in history]).argsort(kind="stable")
        return cls(pits.values[order], pits.steps[order])

    def after_start(self, unknown: int) -> "Pits":
        """Without the first `unknown` values of each column of each series, which a vague start puts near a half."""
        seen = np.isfinite(self.values)
        counts, first = seen.cumsum(0), np.arange(len(seen)) - self.steps + 1
        return replace(self, values=np.where(counts - (counts - seen)[first] > unknown, self.values, np.nan))

    def by_step(self, cells: np.ndarray) -> np.ndarray:
        """From (rows, n) to the sums (steps, n) over the series."""
        sums = np.zeros((np.ptp(self.steps) + 1, cells.shape[1]))
        np.add.at(sums, self.steps - self.steps.min(), cells)
        return sums

    def recent_coverage(self) -> tuple[np.ndarray, np.ndarray]:
        """For each step, the share of all cells of the last `RECENT` steps in their 90% band, and their number."""
        sums = [self.by_step(cells).sum(1) for cells in (_covered(self.values), np.isfinite(self.values))]
        inside, count = (np.convolve(x, np.ones(RECENT))[: len(x)] for x in sums)
        return inside / np.where(count > 0, count, np.nan), count

    def autocorrelations(self) -> tuple[np.ndarray, np.ndarray]:
        """For lags 1 to `LAGS` and each column, the autocorrelation within the series, and its number of pairs."""
        seen, centred = np.isfinite(self.values), np.nan_to_num(self.values - 0.5)
        found, pairs = np.zeros((2, LAGS, seen.shape[1]))
        for lag in range(1, LAGS + 1):
            both = seen[lag:] & seen[:-lag] & (self.steps[lag:, None] > lag)
            now, before = centred[lag:] * both, centred[:-lag] * both
            size = np.sqrt((now**2).sum(0) * (before**2).sum(0))
            found[lag - 1], pairs[lag - 1] = (now * before).sum(0) / np.where(size > 0, size, 1), both.sum(0)
        return found, pairs


def _covered(pit: np.ndarray) -> np.ndarray:
    return abs(pit - 0.5) <= 0.45


def _of_column(column: int, pits: Pits) -> str:
    return f" of column {column + 1}" if pits.values.shape[1] > 1 else ""


def unknown_states(problem: Problem) -> int:
    """How many values of a series its start may rule: one for each random coordinate of x_0.

    A panel gets one more, as its second step is the first to say anything of the transition, for all series at once.
    """
    return problem.model.noise_width(0) + (problem.pool is not None)


def pit_notes(pits: Pits, unknown: int) -> list[str]:
    """The notes of the three tests. `unknown` is from `unknown_states`."""
    later = pits.after_start(unknown)
    # A vague start makes bands wide and never narrow, so the search for narrow ones needs to leave nothing out.
    stretch = worst_stretch(pits) or worst_stretch(later, narrow=False)
    notes = [*_uniformity_notes(later), *_autocorrelation_notes(later)]
    return notes if stretch is None else [stretch.note, *notes]


def _uniformity_notes(pits: Pits) -> list[str]:
    """Point out the column whose values are furthest from uniform, if they are far from it."""
    columns = [column[np.isfinite(column)] for column in pits.values.T]
    found = []
    for j, values in enumerate(columns):
        if count := len(values):
            lead = np.arange(count) / count - np.sort(values)
            distance = max(lead.max() + 1 / count, -lead.min())
            if distance > max(FAR, math.sqrt(math.log(2 * len(columns) / UNIFORMITY_LEVEL) / (2 * count))):
                found.append((distance, j, values))
    if not found:
        return []
    distance, j, values = max(found, key=lambda entry: entry[0])
    central = np.mean(abs(values - 0.5) < 0.25)
    return [
        f"model fit: the PIT values{_of_column(j, pits)} are far from uniform (Kolmogorov distance {distance:.2f}; "
        f"{np.mean(values > 0.5):.0%} of the data lie above their predicted median and {central:.0%} in the central "
        "50% interval). Check that the model suits the data, and their units and transform"
    ]


def autocorrelation_limits(pairs: np.ndarray) -> np.ndarray:
    """The sizes (lags, n) above which autocorrelations with these numbers of pairs get a note."""
    levels = [AUTOCORRELATION_LEVEL / (lag * (lag + 1) * pairs.shape[1]) for lag in range(1, LAGS + 1)]
    sds = np.array([-NormalDist().inv_cdf(level / 2) for level in levels])
    return np.maximum(sds[:, None] / np.sqrt(pairs.clip(1)), FAR)


def _autocorrelation_notes(pits: Pits) -> list[str]:
    found, pairs = pits.autocorrelations()
    excess = abs(found) / autocorrelation_limits(pairs)
    lag, j = divmod(int(excess.argmax()), excess.shape[1])
    if excess[lag, j] <= 1:
        return []
    return [
        f"model fit: the PIT values{_of_column(j, pits)} have an autocorrelation of {found[lag, j]:.2f} at lag "
        f"{lag + 1}, so earlier errors predict later ones. Look for a missing lag, trend or season"
    ]


class Stretch(NamedTuple):
    """Steps whose bands were wrong: the last of them, and the note that says so."""

    last: int
    note: str


def _log_ratios(factor: float) -> np.ndarray:
    """For each of the outcomes that `BANDS` tell apart, the log of its chance under larger errors over the model's."""
    normal = NormalDist()
    held = [2 * normal.cdf(normal.inv_cdf((1 + band) / 2) / factor) - 1 for band in BANDS]
    return np.log(np.diff([0, *held, 1]) / np.diff([0, *BANDS, 1]))


_LOG_RATIOS = {factor: _log_ratios(factor) for factor in FACTORS}


def worst_stretch(pits: Pits, narrow: bool = True) -> Stretch | None:
    """The steps with the strongest evidence that a column's bands were too `narrow`, or else too wide, if it counts."""
    seen, width = np.isfinite(pits.values), pits.values.shape[1]
    outcomes = np.searchsorted(BANDS, abs(2 * pits.values - 1))
    steps = np.arange(pits.steps.min(), pits.steps.max() + 1)
    log_weights = np.log(RECENT / (RECENT + steps - 1) / (RECENT + steps))[:, None]
    found = []
    for factor in (factor for factor in FACTORS if (factor > 1) == narrow):
        ratios = pits.by_step(_LOG_RATIOS[factor][outcomes] * seen).clip(max=math.log(STEP_RATIO))
        totals = ratios.cumsum(0)
        starts = log_weights - (totals - ratios)
        evidence = totals + np.maximum.accumulate(starts)
        end, j = divmod(int(evidence.argmax()), width)
        found.append((evidence[end, j], j, steps[starts[: end + 1, j].argmax()], steps[end]))
    strongest, j, first, last = max(found)
    if strongest <= math.log(len(FACTORS) * width / COVERAGE_LEVEL):
        return None

    def coverage(since: int, until: int) -> str:
        values = pits.values[seen[:, j] & (pits.steps >= since) & (pits.steps <= until), j]
        return f"{_covered(values).mean():.0%} of the data" if len(values) else "no data"

    recent = f", and {coverage(steps[-1] - RECENT + 1, steps[-1])} in the last {RECENT} steps"
    note = (
        f"model fit: the one-step bands{_of_column(j, pits)} were too {'narrow' if narrow else 'wide'} at steps "
        f"{first} to {last}. The 90% band covered {coverage(first, last)} there{recent * (len(steps) > RECENT)}. "
        "The noise or the dynamics may have changed; let the model vary them, or start a new run"
    )
    return Stretch(int(last), note)


def prior_notes(space: ParameterSpace, posterior: Draws) -> list[str]:
    """Point out parameters whose posterior is pressed against an edge of their prior, or lies far in its tail."""
    if not space.names:
        return []
    prior = space.sample(PRIOR_DRAWS).double().T.sort().values.contiguous()
    bulk = posterior.quantile([1 - BULK, BULK]).double().T.contiguous()
    shares = (torch.searchsorted(prior, bulk) / PRIOR_DRAWS).tolist()
    lowest = prior[:, [0, int(TAIL * PRIOR_DRAWS), PRIOR_DRAWS // 10]].tolist()
    pressed = []
    for name, (low, high), (least, tail, tenth) in zip(space.names, shares, lowest, strict=True):
        if _at_edge(1 - high, 1 - low):
            pressed.append(f"{name} (upper)")
        elif _at_edge(low, high) and not (least >= 0 and tail <= REACHES_ZERO * tenth):
            pressed.append(f"{name} (lower)")
    if not pressed:
        return []
    return [
        f"model fit: the posterior is pressed against the prior's edge for {', '.join(pressed)}. "
        "Widen the prior, or check that the model suits the data, and their units and transform"
    ]


def _at_edge(near: float, far: float) -> bool:
    """Whether a posterior whose bulk lies between these shares of the prior, counted from one end, is at that end."""
    return far < TAIL or (far < EDGE and near < PILED * far)
