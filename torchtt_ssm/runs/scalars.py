"""What TensorBoard shows of each step, and how it is laid out."""

import math
import re
from typing import Any

from ..inference.estimate import Estimate
from ..inference.recursion import Diagnostics
from ..inference.states.problem import Problem
from ..results.tables import TITLES
from ..transport.weights import hellinger

# The fields of `Diagnostics` in each group. TensorBoard sorts groups by name, which puts accuracy first.
GROUPS = {
    "accuracy": ("ess", "hellinger", "particle_ess"),
    "evidence": ("log_evidence", "log_score"),
    "work": ("rank", "basis_size", "replayed", "seconds"),
}
TAGS = {field: f"{group}/{field}" for group, fields in GROUPS.items() for field in fields}


def scalars(problem: Problem, step: Diagnostics) -> dict[str, float]:
    """The step's figures by tag, without those that the run does not measure."""
    values = {tag: value for field, tag in TAGS.items() if not math.isnan(value := getattr(step, field))}
    for name, mean, sd in zip(problem.model.parameters.names, step.parameter_mean, step.parameter_sd, strict=True):
        values[f"parameters/{name}/mean"], values[f"parameters/{name}/sd"] = mean, sd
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
    particles = problem.settings.particles
    charts = [(tag, TITLES[field]) for field, tag in TAGS.items() if field != "particle_ess" or particles]
    for name in problem.model.parameters.names:
        charts += [(f"parameters/{name}/{moment}", f"{name}: {moment}") for moment in ("mean", "sd")]
    groups: dict[str, Any] = {}
    for tag, title in sorted(charts, key=lambda chart: chart[0].partition("/")[0]):
        groups.setdefault(tag.partition("/")[0].capitalize(), {})[title] = ["Multiline", [f"^{re.escape(tag)}$"]]
    return groups
