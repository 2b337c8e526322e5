"""`infer`: a model whose parameters are known, at work on many series."""

import math
import operator
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data.header import Header
from ..data.panel import as_panel
from ..inference.many.refining import Draw, Figures, refined
from ..inference.states.particles.loop import twist_numbers
from ..inference.states.problem import Problem
from ..inference.verdict import ReliabilityWarning
from ..models.base import StateSpaceModel
from ..models.calling.bound import BoundModel, checked_values
from ..models.calling.cohorts import cohorts
from ..models.calling.fixed import fixed_values
from ..models.contract import require_model
from ..models.devices import with_cpu_fallback
from ..models.pool import Track
from ..numerics.points import seeded
from ..results.inferred import Inferred, StateMoments
from ..results.posterior import Posterior
from .devices import choose_device, choose_dtype
from .rows import rows_of
from .setup import Setup, blaming, make_settings

TOLERANCE = 0.25
POSTERIOR_DRAWS = 4096  # from which the filters of all series take theirs
ROW_NUMBERS = 256  # a row of data takes as much memory as these, in Python's objects
SHOWN = 5  # labels in a warning


class Case(NamedTuple):
    """One series. Its rows are made only when its turn comes, since they take much more memory than its values."""

    label: str
    length: int  # with the burn-in
    track: Callable[[Tensor], Track]  # for a run with the dtype and the device of this tensor
    burn_in: int = 0  # the first rows, which are filtered and then left out


def infer(
    model: StateSpaceModel,
    data: Any,
    *,
    parameters: Mapping[str, Any] | Posterior | None = None,
    covariates: Any = None,
    times: Any = None,
    **options: Any,
) -> Inferred:
    """Filter, smooth and score many series in one batch, without learning parameters that they share."""
    require_model(model)
    panel = as_panel(data, times=times, covariates=covariates)
    header = panel.header

    def case(label: str) -> Case:
        series = panel[label]
        return Case(label, len(series), lambda like: Track(rows_of(series, like), header.labels(series, 0)))

    return apply(model, list(map(case, panel)), header, parameters, **options)


def apply(
    model: StateSpaceModel,
    cases: Sequence[Case],
    header: Header,
    parameters: Mapping[str, Any] | Posterior | None,
    *,
    tolerance: float = TOLERANCE,
    budget: float = 100.0,
    memory_mb: int = 256,
    seed: int = 0,
    device: str | torch.device = "auto",
    dtype: str | torch.dtype = "float64",
) -> Inferred:
    settings = make_settings({"budget": budget, "memory_mb": memory_mb})
    posterior = parameters if isinstance(parameters, Posterior) else None
    fixed = checked_values(model, fixed_values(posterior.estimate.problem.model.module) if posterior else parameters)
    like = torch.empty(0, dtype=choose_dtype(dtype), device=choose_device(device))
    setup = Setup(model, settings, operator.index(seed), like, fixed=fixed)
    with torch.no_grad():
        problem = setup.bind([], cases[0].track(like).rows[0].step)
        bound, parts, order = problem.model, [], []
        with bound.context(), seeded(bound.device, seed, "infer"):
            for chunk in _chunks(problem, cases):
                tracks = [cases[k].track(like) for k in chunk]
                for cohort in cohorts(bound, [track.rows for track in tracks]):
                    with bound.quietly():
                        parts.append(refined(problem, cohort, bound.parameters.sample, tolerance))
                    order += [chunk[k] for k in cohort.members]
    s = Figures(*(torch.cat(p)[torch.tensor(order).argsort()] for p in zip(*parts)))
    laws = [StateMoments(law[:, :, 0], law[:, :, 1].sqrt(), law) for law in (s.filtered, s.smoothed)]
    score = s.log_evidence.diff(dim=1, prepend=0 * s.log_evidence[:, :1])
    return Inferred((), score, *laws, s.error, s.error <= tolerance)


def _chunks(problem: Problem, cases: Sequence[Case]) -> Iterator[list[int]]:
    yield list(range(len(cases)))
