"""Forecasts, with the uncertainty of both the parameters and the state."""

from dataclasses import dataclass
from typing import Any

import torch

from ..models.simulation import run_forward, schedule
from ..transport.points import Uniforms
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


def current(problem: Problem, state: Recursion, count: int) -> tuple[Draws, Draws]:
    """Equally weighted draws of theta and of x_t from the latest train."""
    model, rows, parts = problem.model, problem.rows(2048), []
    for low in range(0, count, rows):
        z, x, _ = state.sample(problem, Uniforms(min(rows, count - low), model.device, sobol=problem.settings.sobol))
        parts.append((model.parameters.constrain(z)[0], model.natural(x, state.t)))
    theta, x = (torch.cat(part) for part in zip(*parts, strict=True))
    weights = x.new_full((count,), 1 / count, dtype=torch.float64)
    return Draws(theta, weights), Draws(x, weights)


def forecast(problem: Problem, state: Recursion, horizon: int, count: int, times: Any, covariates: Any) -> Forecast:
    if horizon < 1:
        raise ValueError(f"horizon must be at least 1, got {horizon}")
    last = problem.data[state.t - 1]
    if last.step.covariates is not None and covariates is None:
        raise ValueError(f"this run has covariates, so a forecast needs theirs for the next {horizon} steps")
    if times is None and state.t > 1:
        gaps = sorted(datum.step.dt for datum in problem.data[max(state.t - RECENT, 1) : state.t])
        times = [last.step.time + gaps[(len(gaps) - 1) // 2] * k for k in range(1, horizon + 1)]
    steps = schedule(horizon, times, covariates, problem.model.like, last.step)
    theta, x = current(problem, state, count)
    states, observations = run_forward(problem.model, theta.values, x.values, steps, last.y)
    return Forecast(Draws(states, x.weights), Draws(observations, x.weights), tuple(step.time for step in steps))
