"""What TensorBoard shows of each step, and how it is laid out."""

import math
import re
from typing import Any

from ..inference.recursion import Diagnostics
from ..inference.states.problem import Problem

# Tag, field of `Diagnostics` and title. TensorBoard sorts groups by name, which puts accuracy first.
FIGURES = (
    ("accuracy/ess", "ess", "ESS of the step"),
    ("accuracy/hellinger", "hellinger", "Hellinger distance"),
    ("accuracy/particle_ess", "particle_ess", "ESS of the particle filter"),
    ("evidence/log_evidence", "log_evidence", "Log evidence"),
    ("evidence/log_score", "log_score", "Predictive log score"),
    ("work/rank", "rank", "Rank"),
    ("work/basis_size", "basis_size", "Basis size"),
    ("work/replayed", "replayed", "Replayed steps"),
    ("work/seconds", "seconds", "Seconds"),
)


def scalars(problem: Problem, step: Diagnostics) -> dict[str, float]:
    """The step's figures by tag, without those that the run does not measure."""
    values = {tag: value for tag, field, _ in FIGURES if not math.isnan(value := getattr(step, field))}
    for name, mean, sd in zip(problem.model.parameters.names, step.parameter_mean, step.parameter_sd, strict=True):
        values[f"parameters/{name}/mean"], values[f"parameters/{name}/sd"] = mean, sd
    return values


def layout(problem: Problem) -> dict[str, Any]:
    """The Custom Scalars tab."""
    charts = [(tag, title) for tag, field, title in FIGURES if field != "particle_ess" or problem.settings.particles]
    for name in problem.model.parameters.names:
        charts += [(f"parameters/{name}/{moment}", f"{name}: {moment}") for moment in ("mean", "sd")]
    groups: dict[str, Any] = {}
    for tag, title in sorted(charts, key=lambda chart: chart[0].partition("/")[0]):
        groups.setdefault(tag.partition("/")[0].capitalize(), {})[title] = ["Multiline", [f"^{re.escape(tag)}$"]]
    return groups
