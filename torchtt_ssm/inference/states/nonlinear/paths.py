"""Paths for the parameter layer, with as many particles at each step as a pilot's measured error calls for."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ....models.datum import Datum
from ....models.joint import log_joint
from ....transport.points import Uniforms
from ..problem import Problem
from ..protocol import Trajectories
from .guides import Guide, frame_pass, guides
from .lines import affordable, can_guide, fitting_rows, run_filters, trace
from .rows import Rows

PILOT_ROWS, PILOT_REPEATS = 24, 4  # their 72 degrees of freedom give a variance to a sixth
GROWTH = 8  # of the particles from one pilot to the next, as a large variance does not yet fall in proportion
UNGUIDED = 64  # particles from which a filter without a guide is tried, and the steps' counts may differ
GUIDE_COST = 2  # of a guided particle, over a plain one
USABLE = 0.3  # the variance of log weights that leaves an ESS of three quarters
POLISH = 1 / 8  # the share of the budget that may go into a variance below that
LEAD = 0.7  # a hard step needs particles that are near it already, so the one before gets this share of its count


class Plan(NamedTuple):
    guides: list[Guide] | None
    shape: Tensor  # (T + 1,) on the CPU, with a mean of one: each step's share of the particles
    count: float  # their mean number
    variance: float  # of a filter's log-likelihood

    def counts(self, count: float) -> list[int]:
        """Within a factor of two, steps get the same number, as every change forces a resampling."""
        levels = 2 ** self.shape.log2().round()
        return (count * levels / levels.mean()).round().clamp_min(1).long().tolist()


def _tried(rows: Rows, data: Sequence[Datum], plan: Plan, count: float) -> Plan:
    """The variance at `count`, from the scatter of repeated runs, and the shape that would make it least."""
    counts = plan.counts(count)
    lines = trace(rows, data, plan.guides, PILOT_REPEATS, counts)
    # The ESS is an average of exp(-variance), so one hopeless row must not set the cost of all.
    kept = (-lines.log_likelihood.var(1).nan_to_num(math.inf, math.inf)).exp().mean()
    shape, variance = plan.shape, -math.log(max(float(kept), 1e-30))
    if count >= UNGUIDED:  # a sum of v_t / K_t is least, for its cost, at K_t in proportion to the root of v_t
        shares = lines.variances.mean((0, 1)).clamp(0, 0.9).cpu()
        needs = (shares / (1 - shares) * shares.new_tensor(counts)).sqrt()
        needs = needs.clamp_min(float(needs.mean()) / 2 + 1e-30).tolist()
        for t in reversed(range(len(data))):
            needs[t] = max(needs[t], LEAD * needs[t + 1])
        shape = shape.new_tensor(needs) * (len(needs) / sum(needs))
    return Plan(plan.guides, shape, count, variance)


def _pilot(
    problem: Problem, data: Sequence[Datum], theta: Tensor, total: int, allowed: float
) -> tuple[bool, list[int]]:
    """Whether to guide, and the particles at each step of each of `total` filters."""
    chosen = torch.linspace(0, len(theta) - 1, PILOT_ROWS, device=theta.device).round().long()
    rows, data = Rows(problem.model, theta[chosen]), [datum.select(chosen) for datum in data]
    guided = guides(frame_pass(rows, data)) if can_guide(problem.model) else None
    room = fitting_rows(problem, len(data), PILOT_ROWS * PILOT_REPEATS, False)  # for the particles of a pilot
    plan = Plan(guided, torch.ones(len(data) + 1, dtype=torch.float64, device="cpu"), 0, math.inf)
    count = 1.0 if guided else UNGUIDED
    while True:
        most = max(affordable(problem, len(data)) / total / (GUIDE_COST if plan.guides else 1), 1)
        before, plan = plan, _tried(rows, data, plan, min(count, most, room))
        if plan.guides and count == UNGUIDED and plan.variance > USABLE:
            plain = _tried(rows, data, before._replace(guides=None), GUIDE_COST * plan.count)
            plan, most = (plain, GUIDE_COST * most) if plain.variance < plan.variance else (plan, most)
        if plan.variance < 1 or count >= min(most, room):
            break
        count *= GROWTH
    single = plan.count * plan.variance
    wanted = max(single / max(allowed, USABLE), min(single / allowed, POLISH * most))
    wanted = max(wanted, plan.count / GROWTH + 1) if plan.count > 1 else wanted
    return plan.guides is not None, plan.counts(min(math.ceil(max(wanted, 1)), most))


def sample_lines(
    problem: Problem, data: Sequence[Datum], theta: Tensor, repeats: int, tolerance: float, uniforms: Uniforms
) -> Trajectories:
    """As `StateFilter.paths`. Each path is a line of a filter of its own, and has that filter's likelihood as weight.

    With one particle this is a draw from the frame's smoother, pushed through the model's own transition.
    """
    model = problem.model
    guided, counts = _pilot(problem, data, theta, len(theta) * repeats, 4 * max(tolerance, 1e-12))
    z = None
    if max(counts) == 1 and uniforms.sobol:
        z = torch.special.ndtri(uniforms.take((len(data) + 1) * model.state_dim))
        z = z.view(len(theta), repeats, len(data) + 1, -1)
    lines = run_filters(problem, data, theta, guided, repeats, counts, z=z)
    states, log_likelihood = lines.states.flatten(0, 2), lines.log_likelihood.flatten()
    owners = torch.arange(len(theta), device=model.device).repeat_interleave(repeats)
    joint = log_joint(model, [datum.select(owners) for datum in data], theta[owners], states)
    return Trajectories(states, torch.where(log_likelihood.isfinite(), joint - log_likelihood, math.inf))
