"""Forecasts, with the uncertainty of both the parameters and the state."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..models.calling.bound import BoundModel
from ..models.datum import Datum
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


class Origin(NamedTuple):
    """The last step of a series, and the usual time between its latest steps."""

    last: Datum
    gap: float

    @classmethod
    def of(cls, data: Sequence[Datum]) -> "Origin":
        gaps = sorted(datum.step.dt for datum in data[max(len(data) - RECENT, 1) :] if datum.step.dt) or [1.0]
        return cls(data[-1], gaps[(len(gaps) - 1) // 2])


Start = Callable[[], Sequence[Draws]]  # draws of theta and of the last state, made once the steps are known to be valid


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


def ensemble(problem: Problem, state: Recursion, count: int) -> list[Draws]:
    """Equally weighted draws of theta and of x_t, from which a forecast starts."""
    return _in_blocks(problem, state.ensemble, count)


def forecast(model: BoundModel, origin: Origin, start: Start, horizon: int, times: Any, covariates: Any) -> Forecast:
    last = origin.last
    if last.step.covariates is not None and covariates is None:
        raise ValueError(f"this run has covariates, so a forecast needs theirs for the next {horizon} steps")
    times = [last.step.time + origin.gap * k for k in range(1, horizon + 1)] if times is None else times
    steps = schedule(horizon, times, covariates, model.like, last.step)
    theta, x = start()
    states, observations = run_forward(model, theta.values, x.values, steps, last.y)
    return Forecast(Draws(states, x.weights), Draws(observations, x.weights), tuple(step.time for step in steps))
