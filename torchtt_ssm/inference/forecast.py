"""Forecasts, with the uncertainty of both the parameters and the state."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..models.simulation import run_forward, schedule
from ..numerics.points import Uniforms, seeded
from .paths import Draws
from .recursion import Recursion
from .states.problem import Problem

RECENT = 100  # steps, whose spacing a forecast continues


@dataclass(frozen=True, eq=False)
class Forecast:
    """Draws for steps t + 1..t + h: `states` (N, h, m) and `observations` (N, h, n), at the stamps `times`."""

    states: Draws
    observations: Draws
    times: tuple[float, ...]


def _in_blocks(problem: Problem, draw: Callable[[Problem, Uniforms], Sequence[Tensor]], count: int) -> list[Draws]:
    rows, device, sobol = problem.rows(2048), problem.model.device, problem.settings.sobol
    key, parts = int(torch.randint(2**62, (), device="cpu")), []
    for low in range(0, count, rows):
        with seeded(device, key, low):  # so that a block's theta is the same whether or not states were drawn before
            parts.append(draw(problem, Uniforms(min(rows, count - low), device, sobol=sobol)))
    weights = torch.full((count,), 1 / count, dtype=torch.float64, device=device)
    return [Draws(torch.cat(part), weights) for part in zip(*parts, strict=True)]


def current(problem: Problem, state: Recursion, count: int, states: bool) -> list[Draws]:
    """Equally weighted draws of theta from the latest train, and with `states` also of x_t."""
    return _in_blocks(problem, state.filtering if states else lambda *given: [state.parameters(*given)], count)


def forecast(problem: Problem, state: Recursion, horizon: int, count: int, times: Any, covariates: Any) -> Forecast:
    last = problem.data[state.t - 1]
    if last.step.covariates is not None and covariates is None:
        raise ValueError(f"this run has covariates, so a forecast needs theirs for the next {horizon} steps")
    if times is None and state.t > 1:
        gaps = sorted(datum.step.dt for datum in problem.data[max(state.t - RECENT, 1) : state.t] if datum.step.dt) or [
            1.0
        ]
        times = [last.step.time + gaps[(len(gaps) - 1) // 2] * k for k in range(1, horizon + 1)]
    steps = schedule(horizon, times, covariates, problem.model.like, last.step)
    theta, x = _in_blocks(problem, state.ensemble, count)
    states, observations = run_forward(problem.model, theta.values, x.values, steps, last.y)
    return Forecast(Draws(states, x.weights), Draws(observations, x.weights), tuple(step.time for step in steps))
