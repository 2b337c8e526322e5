"""`infer`: a model whose parameters are known, at work on many series."""

import math
import operator
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data.header import Header
from ..data.panel import as_panel
from ..inference.forecast import Origin
from ..inference.many.refining import Draw, Figures, refined, series_numbers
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
from ..results.inferred import Ending, Inferred, Source, StateMoments
from ..results.posterior import Posterior
from . import absent
from .devices import choose_device, choose_dtype
from .rows import rows_of
from .setup import Setup, blaming, make_settings, require_columns

TOLERANCE = 0.25  # the most that is called reliable
POSTERIOR_DRAWS = 4096  # from which the filters of all series take theirs
ROW_NUMBERS = 256  # a row of data takes as much memory as these, in Python's objects
SHOWN = 5  # labels in a warning


class Case(NamedTuple):
    """One series. Its rows are made only when its turn comes, since they take much more memory than its values."""

    label: str
    length: int  # without the burn-in
    track: Callable[[Tensor], Track]  # for a run with the dtype and the device of this tensor
    burn_in: int = 0  # the first rows of the track, which are filtered and then left out


def infer(
    model: StateSpaceModel,
    data: Any,
    *,
    parameters: Mapping[str, Any] | Posterior | None = None,
    covariates: Any = None,
    times: Any = None,
    tolerance: float = TOLERANCE,
    budget: float = 100.0,
    memory_mb: int = 256,
    seed: int = 0,
    device: str | torch.device = "auto",
    dtype: str | torch.dtype = "float64",
) -> Inferred:
    """Filter, smooth and score many series in one batch. No series learns anything from another.

    Args:
        model: It is copied, and not changed.
        data: A tensor or an array (B, T, n), a `TensorDataset` of that and the covariates, a list or a mapping of
            whatever `SequentialLearner.fit` takes, or a panel. NaN is missing.
        parameters: Values for the names in `prior()`, or a `Posterior` of the same model. Each series is then averaged
            over that posterior, as it is over the prior of any parameter that has no value.
        covariates: (B, T, k), a list or a mapping with an item for each series, or (T, k) for all; and so for `times`.
        tolerance: The `error` that a series must reach to be called reliable, at most 0.25. Half of it costs four
            times as much.
        budget: The further work that one series may get, in first passes. 0 allows none.
        memory_mb: Series are taken in groups whose working arrays need about this much.
        seed: With the data and the other arguments, it fixes the result.
        device: As for the learner, and so is `dtype`.

    Warns:
        ReliabilityWarning: Some series are not reliable.
    """
    require_model(model)
    panel = as_panel(data, times=times, covariates=covariates)
    header, first = panel.header, next(iter(panel.values()))

    def case(label: str) -> Case:
        series = panel[label]
        return Case(label, len(series), lambda like: Track(rows_of(series, like), header.labels(series, 0)))

    settings = make_settings({"budget": budget, "memory_mb": memory_mb})
    like = torch.empty(0, dtype=choose_dtype(dtype), device=choose_device(device))
    setup, cases = Setup(model, settings, operator.index(seed), like), list(map(case, panel))
    calendar = absent.prepared(header, model, header.labels(first, 0))
    return with_cpu_fallback(
        lambda on: inferred(setup.to(on), cases, calendar, parameters, tolerance), like.device, allowed=device == "auto"
    )


def inferred(
    setup: Setup,
    cases: Sequence[Case],
    header: Header,
    parameters: Mapping[str, Any] | Posterior | None,
    tolerance: float = TOLERANCE,
) -> Inferred:
    """`infer`, for series that share the `header`."""
    if not (isinstance(tolerance, float) and 0 < tolerance <= TOLERANCE):
        raise ValueError(f"tolerance must be above 0 and at most {TOLERANCE}, got {tolerance!r}")
    posterior = parameters if isinstance(parameters, Posterior) else None
    values = fixed_values(parameters.estimate.problem.model.module) if isinstance(parameters, Posterior) else parameters
    with setup.drawing():
        first = cases[0].track(setup.like).rows[0].step
        problem = replace(setup, fixed=checked_values(setup.model, values)).bind([], first)
        model = problem.model
        require_columns(model, header.names)
        sheet, draw = _Sheet(model, cases), _from_posterior(model, posterior, setup.seed)
        with model.context(), seeded(model.device, setup.seed, "infer"):
            for chunk in _chunks(problem, cases):
                header, tracks = absent.filled(
                    model, header, {cases[k].label: cases[k].track(setup.like) for k in chunk}
                )
                whole = list(tracks.values())
                given = [absent.given(header, label, track) for label, track in tracks.items()]
                with blaming(f"1 to {max(len(track.rows) for track in whole)}"):
                    for cohort in cohorts(model, [track.rows for track in whole]):
                        with model.quietly():
                            found = refined(problem, cohort, draw, tolerance)
                        sheet.enter(found, [(chunk[j], whole[j], given[j]) for j in cohort.members])
        sound = posterior is None or _check_posterior(posterior, header)
        result = sheet.result(tolerance if sound else -1.0, Source(model.module, model.like, first, header))
    if sound and (
        poor := [label for label, good in zip(result.series, result.reliable.tolist(), strict=True) if not good]
    ):
        warnings.warn(
            f"{len(poor)} of {len(cases)} series are not reliable, from {poor[:SHOWN]}, as their errors are above "
            f"{tolerance}. Raise budget, or give them to SequentialLearner, and check that the model suits them",
            ReliabilityWarning,
            stacklevel=5,
        )
    return result


def _check_posterior(posterior: Posterior, header: Header) -> bool:
    """Whether it is reliable. A warning says so if it is not, or if its data were on another scale."""
    if posterior.findings.header.standardization not in (None, header.standardization):
        warnings.warn(
            "the posterior was fitted to standardised data, so these series must be on that scale; see the learner's "
            "standardization",
            stacklevel=6,
        )
    if not posterior.verdict.reliable:
        message = f"no series is reliable, as the posterior of the parameters is {posterior.verdict}"
        warnings.warn(message, ReliabilityWarning, stacklevel=6)
    return posterior.verdict.reliable


def _from_posterior(model: BoundModel, posterior: Posterior | None, seed: int) -> Draw:
    """The source of the parameters, which is the prior if there is no `posterior`."""
    if posterior is not None and list(posterior.parameter_names) != model.parameters.names:
        names = list(posterior.parameter_names)
        raise ValueError(f"the posterior has the parameters {names}, and the model {model.parameters.names}")
    if posterior is None or not model.parameters.names:
        return model.parameters.sample
    theta = posterior.parameters(POSTERIOR_DRAWS, seed=seed).values.to(model.like)
    return lambda count: theta[torch.randint(len(theta), (count,), device=model.device)]


def _chunks(problem: Problem, cases: Sequence[Case]) -> Iterator[list[int]]:
    """The positions of the series, the longest first, in groups of about equal size that fit in the memory."""
    lengths = [case.length + case.burn_in for case in cases]
    left = sorted(range(len(cases)), key=lambda k: -lengths[k])
    while left:
        most = problem.rows(lengths[left[0]] * ROW_NUMBERS + series_numbers(problem.model, lengths[left[0]]))
        size = math.ceil(len(left) / math.ceil(len(left) / most))
        yield left[:size]
        left = left[size:]


class _Sheet:
    """The figures of all series, in the order of the `cases`. The steps without a row of their own are left out."""

    def __init__(self, model: BoundModel, cases: Sequence[Case]) -> None:
        self._model, self._cases, self._endings = model, cases, dict[int, Ending]()
        shape = len(cases), max(case.length for case in cases)
        self._scores = model.like.new_zeros(shape, dtype=torch.float64)
        self._laws = self._scores.new_full((2, *shape, 2, model.state_dim + len(model.probability_names)), math.nan)
        self._errors = self._scores.new_empty(len(cases))

    def enter(self, found: Figures, members: Sequence[tuple[int, Track, Track]]) -> None:
        """Each member has its position among the cases, all its steps, and those that came from rows."""
        places, starts = [], found.starts.clone()
        for j, (k, whole, given) in enumerate(members):
            burn_in, last = self._cases[k].burn_in, 0
            self._endings[k] = Ending(given.labels[burn_in:], Origin.of(whole.rows), starts[j])
            # A twisted filter's evidence also wanders at steps without an observation, which therefore pass that on.
            for column, row in enumerate(given.rows, -burn_in):
                before, last = last, last if row.empty else row.step.t
                places += [(j, row.step.t - 1, before, last, k, column)] * (column >= 0)
        own, steps, before, last, rows, columns = torch.tensor(places, device=self._model.device).T
        evidence = torch.nn.functional.pad(found.log_evidence, (1, 0))
        self._scores[rows, columns] = (evidence[own, last] - evidence[own, before]).nan_to_num(0.0, 0.0, -math.inf)
        for law, part, known in zip(self._laws, found[1:3], (evidence[own, steps + 1], evidence[own, -1]), strict=True):
            law[rows, columns] = part[own, steps].where(known.isfinite()[:, None, None], math.nan)
        self._errors[[k for k, _, _ in members]] = found.error

    def result(self, tolerance: float, source: Source) -> Inferred:
        dim, labels = self._model.state_dim, tuple(case.label for case in self._cases)
        laws = [StateMoments(law[..., 0, :dim], law[..., 1, :dim].sqrt_(), law[..., 0, dim:]) for law in self._laws]
        figures = self._scores, laws[0], laws[1], self._errors, self._errors <= tolerance
        endings = [self._endings[k] for k in range(len(labels))]
        return Inferred(labels, tuple(self._model.state_names), *figures, endings, source)
