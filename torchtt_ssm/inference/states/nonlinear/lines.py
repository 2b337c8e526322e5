"""Whole paths as ancestral lines of small particle filters, which the frame guides."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ....models.bound import BoundModel, finite
from ....models.datum import Datum
from ....models.joint import log_joint
from ....transport.points import Uniforms
from ....transport.weights import log_mean
from ..problem import Problem
from ..protocol import Trajectories
from .guides import Guide, frame_pass, guides
from .particles import advance, ancestors, normalised, pick, variance
from .rows import Rows

RESAMPLE_BELOW = 0.5  # of the particles, as an effective sample size
PILOT_ROWS, PILOT_REPEATS = 24, 4  # their 72 degrees of freedom give a variance to a sixth
GROWTH = 8  # of the particles from one pilot to the next, as a large variance does not yet fall in proportion
WORK = 1.5e8  # numbers computed for each unit of `budget`: about a second
USABLE = 0.25  # the variance of log weights that leaves an ESS of 0.78; below it only an eighth of the work is spent


class Lines(NamedTuple):
    """Of n rows with R independent filters each."""

    states: Tensor  # (n, R, J, T + 1, m): J equally weighted lines of each filter
    log_likelihood: Tensor  # (n, R), whose exponential is unbiased
    variance: Tensor  # (n, R) of `log_likelihood`, as the weights between resamplings show it


def can_guide(model: BoundModel) -> bool:
    return "discrete" not in model.kinds(0) + model.kinds(1)


def trace(
    rows: Rows,
    data: Sequence[Datum],
    guided: Sequence[Guide] | None,
    repeats: int,
    count: int,
    kept: int = 1,
    z: Tensor | None = None,
) -> Lines:
    """Run `repeats` filters of `count` particles at each row, and keep `kept` lines of each.

    `z` (n, repeats * count, T + 1, q) replaces the random numbers of guided moves.
    """
    size, like = len(rows.theta), rows.model.like
    x, own = like.new_empty(size, repeats * count, 0), torch.arange(count, device=like.device)
    log_weights = like.new_zeros(size * repeats, count, dtype=torch.float64)
    spread, states, parents = torch.zeros_like(log_weights[:, 0]), [], []
    for t in range(len(data) + 1):
        now, guide = rows.at(data[t - 1]) if t else rows, guided[t] if guided else None
        moved = advance(now, x, guide, None if z is None else z[:, :, t])
        x, log_weights, parent = moved.x, log_weights + finite(moved.log_weights).view(-1, count), None
        states.append(x.view(size * repeats, count, -1))
        if count > 1 and t < len(data):
            ahead = guide.foresight(now.unconstrained(x)).view(-1, count) if guide else torch.zeros_like(log_weights)
            weights = normalised(log_weights + ahead)
            found = variance(weights)
            due = (found * count > 1 / RESAMPLE_BELOW - 1)[:, None]
            parent = torch.where(due, ancestors(weights, count), own)
            level = log_mean(log_weights + ahead)[:, None]
            log_weights = torch.where(due, level - ahead.gather(1, parent), log_weights)
            x, spread = pick(states[-1], parent).view_as(x), spread + found * due[:, 0]
        parents.append(parent)
    weights = normalised(log_weights)
    turn = torch.randint(kept, (len(weights), 1), device=like.device)  # so that each line alone is a fair draw
    line, lines = ancestors(weights, kept).gather(1, (torch.arange(kept, device=like.device) + turn) % kept), []
    for x, parent in zip(reversed(states), reversed(parents), strict=True):
        line = line if parent is None else parent.gather(1, line)
        lines.append(pick(x, line))
    drawn = torch.stack(lines[::-1], 2).unflatten(0, (size, repeats))
    return Lines(drawn, log_mean(log_weights).view(size, -1), (spread + variance(weights)).view(size, -1))


def affordable(problem: Problem, steps: int) -> float:
    """How many particles the budget allows over `steps` steps, counted over all filters."""
    cost = problem.model.state_dim + problem.model.observation_dim + 8
    return WORK * min(max(problem.settings.budget, 1), 1000) / (steps * cost)


def _pilot(problem: Problem, data: Sequence[Datum], theta: Tensor, total: int, allowed: float) -> tuple[bool, int]:
    """Whether to guide, and how many particles each of `total` filters needs, from the scatter of repeated runs."""
    chosen = torch.linspace(0, len(theta) - 1, PILOT_ROWS, device=theta.device).round().long()
    rows, data = Rows(problem.model, theta[chosen]), [datum.select(chosen) for datum in data]
    most = max(min(affordable(problem, len(data)) / total, problem.rows(_width(problem, data, PILOT_ROWS, 0))), 1)

    def scatter(guided: list[Guide] | None, count: int) -> float:
        found = trace(rows, data, guided, PILOT_REPEATS, count).log_likelihood
        # The ESS is an average of exp(-variance), so one hopeless row must not set the cost of all.
        return -math.log(float((-found.var(1).nan_to_num(math.inf, math.inf)).exp().mean().clamp_min(1e-30)))

    guided = guides(frame_pass(rows, data)) if can_guide(problem.model) else None
    count = 1 if guided else min(GROWTH**2, int(most))
    while True:
        found = scatter(guided, count)
        if guided and count >= min(GROWTH**2, int(most)) and found > USABLE and (other := scatter(None, count)) < found:
            guided, found = None, other
        wanted = count * found * max(1 / max(allowed, USABLE), min(1 / allowed, most / (8 * count * found + 1e-300)))
        if wanted <= count or found < 1 or count >= int(most):
            return guided is not None, count if wanted <= count else math.ceil(min(max(wanted, 2), most))
        count = min(count * GROWTH, int(most))


def _width(problem: Problem, data: Sequence[Datum], particles: int, matrices: int) -> int:
    """The numbers that a row keeps for the way back."""
    dim = problem.model.state_dim
    return (len(data) + 1) * (
        particles * (dim + 1) + matrices * dim**2
    ) + 16 * particles * problem.model.observation_dim


def run_filters(
    problem: Problem,
    data: Sequence[Datum],
    theta: Tensor,
    guided: bool,
    repeats: int,
    count: int,
    kept: int = 1,
    z: Tensor | None = None,
) -> Lines:
    """As `trace`, with the frame's pass if `guided`, and in as many blocks of rows as the memory calls for."""
    size, parts = problem.rows(_width(problem, data, repeats * count, 5 * guided)), []
    for low in range(0, len(theta), size):
        block = slice(low, low + size)
        rows, own = Rows(problem.model, theta[block]), [datum.select(block) for datum in data]
        plan = guides(frame_pass(rows, own)) if guided else None
        parts.append(trace(rows, own, plan, repeats, count, kept, None if z is None else z[block]))
    return Lines(*map(torch.cat, zip(*parts, strict=True)))


def sample_lines(
    problem: Problem, data: Sequence[Datum], theta: Tensor, repeats: int, tolerance: float, uniforms: Uniforms
) -> Trajectories:
    """As `StateFilter.paths`. Each path is a line of a filter of its own, and has that filter's likelihood as weight.

    With one particle this is a draw from the frame's smoother, pushed through the model's own transition.
    """
    model = problem.model
    guided, count = _pilot(problem, data, theta, len(theta) * repeats, 4 * max(tolerance, 1e-12))
    z = None
    if count == 1 and uniforms.sobol:
        z = torch.special.ndtri(uniforms.take((len(data) + 1) * model.state_dim))
        z = z.view(len(theta), repeats, len(data) + 1, -1)
    lines = run_filters(problem, data, theta, guided, repeats, count, z=z)
    states, log_likelihood = lines.states.flatten(0, 2), lines.log_likelihood.flatten()
    owners = torch.arange(len(theta), device=model.device).repeat_interleave(repeats)
    joint = log_joint(model, [datum.select(owners) for datum in data], theta[owners], states)
    return Trajectories(states, torch.where(log_likelihood.isfinite(), joint - log_likelihood, math.inf))
