"""Simulating a series from a model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..limits import check_size
from ..numerics.points import seeded
from .calling.bound import BoundModel
from .calling.faults import explain_draw
from .contract import Model, ModelError, Step
from .distributions import laws

UNDEFINED_SHARE = 0.01  # of the draws that may be NaN, as far out under a vague posterior


@dataclass(frozen=True, eq=False)
class Simulation:
    """`states` (T + 1, m) runs from x_0, and `observations` (T, n) from y_1. `state_names` name the former."""

    parameters: dict[str, Tensor]
    states: Tensor
    observations: Tensor
    state_names: tuple[str, ...] = ()


def schedule(count: int, times: Any, covariates: Any, like: Tensor, last: Step | None = None) -> list[Step]:
    """The `count` steps after `last`, without their previous observations. Without `times`, stamps go up by one."""
    t, clock = (0, None) if last is None else (last.t, last.time)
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


def run_forward(
    model: BoundModel, theta: Tensor, x: Tensor, steps: list[Step], previous: Tensor | None
) -> tuple[Tensor, Tensor]:
    """From natural states (N, m), the states (N, steps, m) and observations (N, steps, n) that follow.

    A row whose discrete state could not be drawn is NaN from then on, while the model sees a valid category there.
    """
    p, states, observations = model.parameters.view(theta), [], []
    undefined, x = model.lacks_category(x).any(1, keepdim=True), model.with_valid_categories(x)
    for blank in steps:
        step = Step(blank.t, blank.time, blank.dt, blank.covariates, previous)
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


def simulate(
    module: Model, count: int, parameters: Mapping[str, Any], times: Any, covariates: Any, seed: int
) -> Simulation:
    like = torch.empty(0, dtype=torch.float64, device="cpu")
    first = schedule(1, *(None if given is None else given[:1] for given in (times, covariates)), like)[0]
    with torch.no_grad(), seeded(like.device, seed, "simulate"):
        model = BoundModel(module, like.dtype, like.device, first)
        check_size({"steps": count}, model.state_dim + model.observation_dim)
        steps = schedule(count, times, covariates, like)
        with model.context():
            theta = model.parameters.sample(1, parameters)
            p = model.parameters.view(theta)
            start = laws.draw(model.flat.initial(p), 1)
            states, observations = run_forward(model, theta, start, steps, None)
    values = {name: p[name][0].squeeze(0) for name in model.parameters.sizes}
    return Simulation(values, torch.cat([start, states[0]]), observations[0], tuple(model.state_names))
