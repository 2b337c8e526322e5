"""What TensorBoard shows of each step, and how it is laid out."""

import math
import re
from collections.abc import Sequence
from typing import Any

from ..inference.estimate import Estimate
from ..inference.recursion import Diagnostics
from ..inference.states.problem import Problem
from ..numerics.weights import hellinger

# The charts of each step, by tag. A tag ends in its field of `Diagnostics`.
STEP_TITLES = {
    "accuracy/parameter_ess": "ESS of the parameters, and of the step (near 1)",
    "accuracy/parameter_hellinger": "Hellinger distance of the parameters",
    "accuracy/error": "Error of the step's figures, in sds",
    "accuracy/ess": "ESS of the step",
    "accuracy/hellinger": "Hellinger distance of the step",
    "accuracy/particle_ess": "ESS of the particle filter",
    "evidence/log_evidence": "Log evidence",
    "evidence/log_score": "Predictive log score",
    "work/rank": "Rank",
    "work/basis_size": "Basis size",
    "work/replayed": "Replayed steps",
    "work/seconds": "Seconds",
}
PATH_TITLES = {
    "accuracy/path_ess": "ESS of whole paths",
    "accuracy/path_hellinger": "Hellinger distance of whole paths",
    "accuracy/reliable": "Verdict: 1 is reliable",
}


def scalars(names: Sequence[str], step: Diagnostics, before: Diagnostics | None) -> dict[str, float | str]:
    """The step's figures by tag, without those that the run does not measure. The filter is named when it changes.

    Args:
        names: Those of the parameters.
        step: What the step found.
        before: What the step before it found, if there was one.
    """
    values = {tag: getattr(step, tag.partition("/")[2]) for tag in STEP_TITLES}
    values = {tag: value for tag, value in values.items() if value is not None and not math.isnan(value)}
    figures = {"mean": step.parameter_mean, "sd": step.parameter_sd}
    for kind, numbers in (figures | {"q05": step.parameter_low, "q95": step.parameter_high}).items():
        values |= {f"parameters/{name}/{kind}": number for name, number in zip(names, numbers, strict=False)}
    if before is None or before.filter != step.filter:
        values["filter"] = step.filter
    return values


def verdict_figures(estimate: Estimate | None) -> dict[str, float | str]:
    """What whole paths say, by tag. None stands for paths that could not be drawn."""
    if estimate is None:
        return {"accuracy/reliable": 0.0}
    verdict = estimate.verdict
    values: dict[str, float | str] = {"accuracy/reliable": float(verdict.reliable)}
    if estimate.has_paths:
        values["accuracy/path_ess"] = estimate.paths.ess
        values["accuracy/path_hellinger"] = float(hellinger(estimate.paths.log_weights))
    return values | {"verdict": str(verdict).replace("\n", "\n\n", 1)}  # Markdown needs a gap before a list


def layout(problem: Problem) -> dict[str, Any]:
    """The Custom Scalars tab."""
    titles = PATH_TITLES | STEP_TITLES
    if not problem.settings.particles:
        del titles["accuracy/particle_ess"]
    groups: dict[str, Any] = {"Accuracy": {}, "Parameters": {}}
    for tag, title in titles.items():
        groups.setdefault(tag.partition("/")[0].capitalize(), {})[title] = ["Multiline", [f"^{re.escape(tag)}$"]]
    # Alone, the step's ESS has an axis that reads 1 from end to end.
    groups["Accuracy"][titles["accuracy/parameter_ess"]][1] += groups["Accuracy"].pop(titles["accuracy/ess"])[1]
    for name in problem.model.parameters.names:
        tags = [f"parameters/{name}/{kind}" for kind in ("mean", "q05", "q95")]
        groups["Parameters"][f"{name}: mean and 90% band"] = ["Margin", tags]
    return {title: charts for title, charts in groups.items() if charts}
