"""Paths for a batch of windows: by the filters that take them together, and by the learner for those that need it."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import torch

from ..inference.estimate import Estimate
from ..inference.states.ladder import asks_for_trains
from ..inference.states.problem import InferenceError, Problem
from ..learning.devices import choose_device, choose_dtype
from ..learning.run import Run
from ..learning.setup import Setup, blaming, make_settings
from ..models.base import StateSpaceModel
from ..models.calling.cohorts import Cohort, cohorts
from ..models.calling.fixed import Values
from ..numerics.points import seeded
from ..numerics.weights import hellinger
from ..settings import Settings
from .batch import filter_batch
from .passes import Result
from .proposal import Memory, Proposals
from .samples import Sample, stacked
from .windows import Window, fingerprint, series_of, window_rows

THETA_VARIANCE = 0.15  # the most that is allowed with a prior; it leaves a third of the fewest draws effective
HEAD_GROWTH = 4  # of the steps from one head of the windows to the next, which halves the parameters' sds
SHORTEST_HEAD = 12  # steps; fewer leave the parameters at their prior
DEFAULTS = {"target_ess": 0.5, "samples": 256}  # a gradient needs less accuracy than a final answer


def training_settings(values: dict[str, Any]) -> Settings:
    settings = make_settings(DEFAULTS | values)
    if not settings.has_paths:
        raise ValueError("the gradient needs paths, which algorithm 'basic' and keep_history=False cannot draw")
    return settings


def make_setup(
    model: StateSpaceModel, settings: Settings, seed: int | None, dtype: str | torch.dtype, fixed: Values | None = None
) -> Setup:
    device = choose_device(next((tensor.device for tensor in chain(model.parameters(), model.buffers())), "cpu"))
    seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
    return Setup(model, settings, seed, torch.empty(0, dtype=choose_dtype(dtype), device=device), fixed=fixed)


def draw_one(setup: Setup, window: Window) -> tuple[Estimate, Result]:
    """One window by the sequential learner, which has every filter of the library."""
    rows = window_rows(window, setup.like)
    run = Run.start(setup, series_of(window), rows[0])
    for row in rows:
        run.state, _ = run.attempt(row, row.step.t)
    online = run.estimate()
    with blaming(run.t):
        estimate = online.refined()
        paths = estimate.paths
    if not math.isfinite(paths.log_evidence):
        raise InferenceError("the model gives every path zero or undefined density; check its laws")
    burnt = estimate.history[window.burn_in - 1].log_evidence if window.burn_in else 0.0
    variance = math.log1p(max(1 - paths.ess, 0.0) / max(paths.ess * len(paths.theta) - 1, 1e-300))
    figures = paths.log_evidence - burnt, variance, paths.ess, float(hellinger(paths.log_weights))
    refined = estimate is not online
    return estimate, Result(
        paths.theta, paths.states, paths.log_weights, None, *figures, refined=refined, sequential=True
    )


def draw_batch(
    setup: Setup,
    windows: Sequence[Window],
    allowed: float,
    worst: float,
    pooled: bool = False,
    particles: int | None = None,
    memory: Memory | None = None,
    usable: Callable[[Result], bool] = lambda result: True,
) -> tuple[list[Result], list[Sample]]:
    """Each window's result, whose log evidence is given the burn-in, and the paths that are `usable`, ready to score.

    The learner takes the windows that stay above `worst`, and all of them if a setting or the model asks for it.

    Args:
        allowed: As for `filter_batch`, and so is `worst`.
        pooled: Whether the windows share the parameters of the prior.
        particles: It stands for the setting `samples` in the batch's filters.
        memory: It carries the proposals of the parameters from call to call.
    """
    series = [window_rows(window, setup.like) for window in windows]
    problem = Run.start(setup, series_of(windows[0]), series[0][0]).problem
    model, settings, nothing = problem.model, setup.settings, Result(setup.like, setup.like, setup.like)
    pooled, alone = pooled and model.parameters.dim > 0, model.exact or asks_for_trains(settings)
    if alone and pooled:
        cause = "observation() has no noise" if model.exact else "a setting asks for trains or for a filter"
        raise ValueError(f"pooled training filters all windows by particles, but {cause}")
    results, groups = [nothing] * len(windows), [Cohort([k], [len(rows)], rows) for k, rows in enumerate(series)]
    if not alone:
        problem = replace(problem, settings=replace(settings, samples=particles or settings.samples))
        try:
            with blaming(f"1 to {max(map(len, series))}"), model.context(), seeded(model.device, setup.seed, "batch"):
                groups = cohorts(model, series)
                keys = [fingerprint(window) for window in windows] if memory is not None else range(len(windows))
                found = _with_parameters(
                    problem, groups, allowed, worst, pooled, keys, {} if memory is None else memory
                )
                # The twists look ahead, so a pass gives no evidence of its first steps. These get their own pass.
                if late := [k for k in found if windows[k].burn_in and math.isfinite(found[k].log_evidence)]:
                    heads = cohorts(model, [series[k][: windows[k].burn_in] for k in late])
                    for j, head in _with_parameters(problem, heads, allowed, worst, pooled, late, {}).items():
                        found[late[j]] = _given(found[late[j]], head)
        except InferenceError as error:  # the model's own code has raised
            return [replace(nothing, failure=error)] * len(windows), []
        results = [found[k] for k in range(len(windows))]
    for k, result in enumerate(results):
        failure = InferenceError("the model gives every particle zero or undefined density; check its laws")
        if alone or (result.variance > worst and not pooled and settings.budget):
            try:
                learned = draw_one(replace(setup, seed=setup.seed + k), windows[k])[1]
                if learned.variance <= result.variance:
                    results[k] = replace(learned, refined=learned.refined or not alone)
            except InferenceError as error:
                failure = error
        if not math.isfinite(results[k].log_evidence):
            results[k] = replace(nothing, refined=result.refined, failure=failure)
    kept = {k: result for k, result in enumerate(results) if result.failure is None and usable(result)}
    return results, stacked(model, groups, windows, kept)


def _with_parameters(
    problem: Problem,
    groups: list[Cohort],
    allowed: float,
    worst: float,
    pooled: bool,
    keys: Sequence[Hashable],
    memory: Memory,
) -> dict[int, Result]:
    """`filter_batch`, with the arguments of `Proposals`.

    New proposals are first fitted to ever longer heads of the windows, which together cost a third of one pass.
    """
    if not problem.model.parameters.dim:
        return filter_batch(problem, groups, allowed, worst)
    source = Proposals(problem.model.parameters, keys, pooled, memory)
    lengths = [max(len(group.data) for group in groups)]
    while lengths[0] >= HEAD_GROWTH * SHORTEST_HEAD and not any(key in memory for key in source.keys):
        lengths.insert(0, lengths[0] // HEAD_GROWTH)
    for length in lengths[:-1]:
        filter_batch(problem, [group.head(length) for group in groups], math.inf, math.inf, source)
    return filter_batch(problem, groups, min(allowed, THETA_VARIANCE), worst, source)


def _given(whole: Result, head: Result) -> Result:
    """The result of a window with its log evidence conditional on its burn-in, whose own result is `head`."""
    if not math.isfinite(head.log_evidence):
        return whole
    variance = whole.variance + head.variance * whole.sharers / head.sharers
    return replace(whole, log_evidence=whole.log_evidence - head.log_evidence, variance=variance)
