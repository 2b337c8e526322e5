"""What TensorBoard shows of each step, and how it is laid out.

TensorBoard sorts the groups of tags by name and opens the first two. The groups to read first start with a digit.
"""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..data.header import Header
from ..inference.adequacy import RECENT, Pits
from ..inference.estimate import Estimate
from ..inference.recursion import Diagnostics
from ..inference.states.problem import Problem
from ..models.datum import Datum
from ..models.pool import Pool
from ..numerics.weights import hellinger
from ..results.findings import Findings

MOST_CHARTS = 12  # of observations, and again of states
MOST_SERIES = 4  # of a panel, which share those charts
COVERAGE, MODEL_FIT = "2_model_fit/coverage", "model_fit"
# The charts of each step, by tag. A tag ends in its field of `Diagnostics`.
STEP_TITLES = {
    "accuracy/error": "Error of the step's figures, in sds",
    "accuracy/ess": "ESS of the state filter's step",
    "accuracy/hellinger": "Hellinger distance of the state filter's step",
    "accuracy/particle_ess": "ESS of the particle filter",
    "evidence/log_evidence": "Log evidence",
    "evidence/log_score": "Predictive log score",
    "work/rank": "Rank",
    "work/basis_size": "Basis size",
    "work/replayed": "Replayed steps",
    "work/seconds": "Seconds",
    "accuracy/parameter_ess": "ESS of the nodes' proposal, which is wide by design",
    "accuracy/parameter_hellinger": "Hellinger distance of the nodes' proposal, which is wide by design",
}
PROPOSAL_TAGS = ("accuracy/parameter_ess", "accuracy/parameter_hellinger")
POSTERIOR_TITLES = {
    "1_posterior/ess": "ESS of the posterior (1 is exact)",
    "1_posterior/hellinger": "Hellinger distance of the posterior (0 is exact)",
    "1_posterior/reliable": "Verdict: 1 is reliable",
}
# The same figures go under a second tag, by which programs read them.
PATH_TAGS = {"ess": "accuracy/path_ess", "hellinger": "accuracy/path_hellinger", "reliable": "accuracy/reliable"}
STATE_FIGURES, OBSERVED_FIGURES = ("mean", "q05", "q95"), ("observed", "predicted_q05", "predicted_q95")


class _Line(NamedTuple):
    """A chart of the state: the coordinate at `place`, or with `share` the probability there."""

    caption: str
    place: int
    share: bool


class Charts:
    """The charts of a run. A wide model has them for its first columns and states, and a panel for its first series."""

    def __init__(self, problem: Problem, header: Header) -> None:
        found = self._found = Findings.before_data(problem, header)
        self._series = [""] if problem.pool is None else list(problem.pool.tracks)[:MOST_SERIES]
        most, shares = MOST_CHARTS // len(self._series), found.probability_names()
        self._columns, self._shares = found.observed_names[:most], len(shares)
        self._lines = [
            _Line(found.caption(name), shares.index(name) if found.categories[j] else j, bool(found.categories[j]))
            for j in found.shown_states(most)
            for name in found.state_lines(j)
        ][:most]
        self._prefixes = ["" if problem.pool is None else f"{label}/" for label in self._series]

    def scalars(
        self, t: int, history: Sequence[Diagnostics], data: Sequence[Datum], pool: Pool | None
    ) -> dict[str, float | str]:
        """The figures of step `t` by tag, without those that it lacks. The filter is named when it changes."""
        step, names = history[t - 1], self._found.parameter_names
        values = {tag: getattr(step, tag.partition("/")[2]) for tag in STEP_TITLES}
        values[COVERAGE] = self._coverage(history[max(t - RECENT, 0) : t])
        seen = data[t - 1].y.tolist()
        for prefix, place in self._places(t, pool):
            values |= self._observations(step, seen, prefix, place) | self._states(step, prefix, place)
        values = {tag: value for tag, value in values.items() if value is not None and not math.isnan(value)}
        figures = {"mean": step.parameter_mean, "sd": step.parameter_sd}
        for kind, numbers in (figures | {"q05": step.parameter_low, "q95": step.parameter_high}).items():
            values |= {f"parameters/{name}/{kind}": number for name, number in zip(names, numbers, strict=False)}
        if t == 1 or history[t - 2].filter != step.filter:
            values["filter"] = step.filter
        return values

    def _coverage(self, recent: Sequence[Diagnostics]) -> float:
        return float(Pits.of(recent, len(self._found.header.names)).recent_coverage()[0][-1])

    def _places(self, t: int, pool: Pool | None) -> Iterator[tuple[str, int]]:
        """For each series with charts and a row at step `t`, the start of its tags and its place in that step."""
        going = [""] if pool is None else [label for label, track in pool.tracks.items() if len(track.rows) >= t]
        for label, prefix in zip(self._series, self._prefixes, strict=True):
            if label in going:
                yield prefix, going.index(label)

    def _observations(self, step: Diagnostics, seen: list[float], prefix: str, place: int) -> dict[str, float]:
        values: dict[str, float] = {}
        for k, name in enumerate(self._columns, place * len(self._found.header.names)):
            band = seen, step.predicted_low, step.predicted_high
            values |= _banded(f"3_observations/{prefix}{name}", OBSERVED_FIGURES, band, k)
            values[f"2_model_fit/pit/{prefix}{name}"] = step.pit[k]
        return values

    def _states(self, step: Diagnostics, prefix: str, place: int) -> dict[str, float]:
        values: dict[str, float] = {}
        for line in self._lines:
            band = [step.state_probabilities] if line.share else [step.state_mean, step.state_low, step.state_high]
            k = place * (self._shares if line.share else len(self._found.state_names)) + line.place
            values |= _banded(f"4_states/{prefix}{line.caption}", STATE_FIGURES, band, k)
        return values

    def layout(self) -> dict[str, Any]:
        """The Custom Scalars tab."""
        found = self._found
        columns = [prefix + name for prefix in self._prefixes for name in self._columns]
        groups: dict[str, Any] = {
            "Posterior": {title: _plain(tag) for tag, title in POSTERIOR_TITLES.items()},
            "Observations": {
                f"{name}, in its one-step 90% band": _margin(f"3_observations/{name}", OBSERVED_FIGURES)
                if found.has_sampler
                else _plain(f"3_observations/{name}/observed")
                for name in columns
            },
            "Model fit": {f"Share of the last {RECENT} steps in their 90% band": _plain(COVERAGE)}
            | {f"{name}: PIT": _plain(f"2_model_fit/pit/{name}") for name in columns},
            "States": dict(_state_chart(prefix, line) for prefix in self._prefixes for line in self._lines),
            "Parameters": {
                f"{found.caption(name)}: mean and 90% band": _margin(f"parameters/{name}", STATE_FIGURES)
                for name in found.parameter_names
            },
        }
        for tag, title in STEP_TITLES.items():
            if found.has_particles or tag != "accuracy/particle_ess":
                group = "Work" if tag in PROPOSAL_TAGS else tag.partition("/")[0].capitalize()
                groups.setdefault(group, {})[title] = _plain(tag)
        return {title: charts for title, charts in groups.items() if charts}


def _banded(stem: str, kinds: Sequence[str], figures: Sequence[Sequence[float]], k: int) -> dict[str, float]:
    """The k-th of each list that is not empty. TensorBoard draws a band only if its three tags have the same steps."""
    values = {f"{stem}/{kind}": numbers[k] for kind, numbers in zip(kinds, figures, strict=False) if numbers}
    return values if all(map(math.isfinite, values.values())) else {}


def _plain(tag: str) -> list[Any]:
    return ["Multiline", [f"^{re.escape(tag)}$"]]


def _margin(stem: str, kinds: Sequence[str]) -> list[Any]:
    return ["Margin", [f"{stem}/{kind}" for kind in kinds]]


def _state_chart(prefix: str, line: _Line) -> tuple[str, list[Any]]:
    name = prefix + line.caption
    if line.share:
        return f"{name}: probability", _plain(f"4_states/{name}/mean")
    return f"{name}: mean and 90% band", _margin(f"4_states/{name}", STATE_FIGURES)


def verdict_figures(estimate: Estimate | None) -> dict[str, float | str]:
    """What whole paths say, by tag. None stands for paths that could not be drawn."""
    figures = {"reliable": float(estimate is not None and estimate.verdict.reliable)}
    if estimate is not None and estimate.has_paths:
        figures |= {"ess": estimate.paths.ess, "hellinger": float(hellinger(estimate.paths.log_weights))}
    values: dict[str, float | str] = {
        tag: value for name, value in figures.items() for tag in (f"1_posterior/{name}", PATH_TAGS[name])
    }
    if estimate is not None:
        values["verdict"] = str(estimate.verdict).replace("\n", "\n\n", 1)  # Markdown needs a gap before a list
    return values
