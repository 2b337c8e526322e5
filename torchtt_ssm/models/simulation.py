"""Simulating series from a model."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..limits import check_size
from ..numerics.points import seeded
from .calling.bound import BoundModel
from .calling.cohorts import cohorts
from .calling.faults import explain_draw
from .calling.stacks import Stack, as_seen
from .contract import Model, ModelError, Step
from .datum import Datum
from .distributions import laws
from .plans import Plan

UNDEFINED_SHARE = 0.01  # of the draws that may be NaN, as far out under a vague posterior
STEPS_HELD = 2**17  # at a time, of series that have their own; each is a few Python objects


@dataclass(frozen=True, eq=False)
class Simulation:
    """`states` (T + 1, m) runs from x_0, and `observations` (T, n) from y_1. `state_names` name the former.

    For B series, these and each of the `parameters` have a further first axis.
    """

    parameters: dict[str, Tensor]
    states: Tensor
    observations: Tensor
    state_names: tuple[str, ...] = ()


def schedule(count: int, times: Any, covariates: Any, like: Tensor, last: Step | None = None) -> list[Step]:
    """The `count` steps after `last`, without their previous observations. Without `times`, stamps go up by one."""
    t, clock = (0, None) if last is None else (as_seen(last).t, last.time)
    if times is None:
        stamps = [(clock or 0.0) + k + 1 for k in range(count)]
    else:
        stamps = torch.as_tensor(times, dtype=torch.float64, device="cpu").flatten().tolist()
    if len(stamps) != count:
        raise ValueError(f"times must have one stamp for each of the {count} steps, got {len(stamps)}")
    rows = None
    if covariates is not None:
        rows = (
            torch.tensor(covariates, dtype=like.dtype, device=like.device)
            if not isinstance(covariates, Tensor)
            else covariates.to(like)
        )
        if rows.dim() not in (1, 2) or len(rows) != count:
            raise ValueError(f"covariates must have one row for each of the {count} steps, got {tuple(rows.shape)}")
        rows = rows.reshape(count, -1)
    if last is not None and count:
        before, now = (0 if c is None else c.shape[-1] for c in (last.covariates, rows))
        if before != now:
            raise ValueError(f"the steps so far had {before} covariates each, and these have {now}")
    steps = []
    for k, time in enumerate(stamps):
        dt = 1.0 if clock is None else time - clock
        if not dt >= 0:
            raise ValueError(f"time stamps must not decrease, but step {t + k + 1} is at {time}, after {clock}")
        steps.append(Step(t + k + 1, time, dt, None if rows is None else rows[k].clone()))
        clock = time
    return steps


@dataclass(frozen=True, eq=False, kw_only=True)
class _DrawnStack(Stack):
    """A stack whose previous observations have been drawn since its table was made."""

    @property
    def members(self) -> Sequence[Step]:
        return [_after(step, y) for step, y in zip(super().members, self.own["previous"], strict=True)]


def _after(step: Step, previous: Tensor | None) -> Step:
    """The step, with these previous observations. For a stack they have a row for each series."""
    if not isinstance(step, Stack):
        return Step(step.t, step.time, step.dt, step.covariates, previous)
    if previous is None:
        return step
    return replace(_DrawnStack(**vars(step)), previous=previous[0], own={**step.own, "previous": previous})


def run_forward(
    model: BoundModel, theta: Tensor, x: Tensor, steps: list[Step], previous: Tensor | None
) -> tuple[Tensor, Tensor]:
    """From natural states (N, m), the states (N, steps, m) and observations (N, steps, n) that follow.

    A row whose discrete state could not be drawn is NaN from then on, while the model sees a valid category there.
    """
    p, states, observations = model.parameters.view(theta), [], []
    undefined, x = model.lacks_category(x).any(1, keepdim=True), model.with_valid_categories(x)
    for blank in steps:
        step = _after(blank, previous)
        before, x = x, laws.draw(model.flat.transition(x, p, step), len(x))
        undefined, x = undefined | model.lacks_category(x).any(1, keepdim=True), model.with_valid_categories(x)
        y = laws.draw(model.flat.observation(x, p, step), len(x)).to(x.dtype)
        states.append(x.masked_fill(undefined, math.nan))
        observations.append(y.masked_fill(undefined, math.nan))
        if float(torch.cat([states[-1], y], 1).isnan().any(1).double().mean()) > UNDEFINED_SHARE:
            cause = explain_draw(model, step, theta, None if step.t == 1 else before)
            raise ModelError(f"step {step.t}: {cause}")
        previous = y[0] if len(y) == 1 else y
    return torch.stack(states, 1), torch.stack(observations, 1)


def simulate(module: Model, plan: Plan, parameters: Mapping[str, Any], seed: int) -> Simulation:
    like, count = torch.empty(0, dtype=torch.float64, device="cpu"), plan.series or 1
    with torch.no_grad(), seeded(like.device, seed, "simulate"):
        model = BoundModel(module, like.dtype, like.device, schedule(1, *plan.of_series(0, 1), like)[0])
        check_size(plan.sizes, model.state_dim + model.observation_dim)
        with model.context():
            theta = model.parameters.sample(count, parameters)
            p = model.parameters.view(theta)
            start = laws.draw(model.flat.initial(p), count).to(like.dtype)
            states = like.new_empty(count, plan.steps + 1, model.state_dim)
            observations = like.new_empty(count, plan.steps, model.observation_dim)
            states[:, 0] = start
            for rows, steps in _passes(model, plan, theta, start):
                states[rows, 1:], observations[rows] = run_forward(model, theta[rows], start[rows], steps, None)
    kept = 0 if plan.series is None else slice(None)
    values = {name: p[name].squeeze(1)[kept] for name in model.parameters.sizes}
    return Simulation(values, states[kept], observations[kept], tuple(model.state_names))


def _passes(model: BoundModel, plan: Plan, theta: Tensor, start: Tensor) -> Iterator[tuple[Any, list[Step]]]:
    """The series that can share each call of the model, and their steps.

    Series with their own steps go in cohorts. To find these, the model is tried on the steps, which then need previous
    observations. Each series lends one that it might have had.
    """
    if plan.shared:
        yield slice(None), schedule(plan.steps, *plan.of_series(0), model.like)
        return
    lent = run_forward(model, theta, start, schedule(1, *plan.of_series(0, 1), model.like), None)[1][:, 0].nan_to_num()

    def trial_data(k: int) -> list[Datum]:
        steps, y = schedule(plan.steps, *plan.of_series(k), model.like), lent[k]
        return [Datum(step if step.t == 1 else _after(step, y), y, None, False) for step in steps]

    size = max(STEPS_HELD // plan.steps, 1)
    for low in range(0, len(theta), size):
        data = [trial_data(k) for k in range(low, min(low + size, len(theta)))]
        for cohort in cohorts(model, data):
            steps = cohort.data if len(cohort.members) > 1 else data[cohort.members[0]]
            yield [low + k for k in cohort.members], [datum.step for datum in steps]
