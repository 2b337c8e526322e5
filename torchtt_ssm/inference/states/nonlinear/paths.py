"""Paths for the parameter layer, with as many particles at each step as a pilot's measured error calls for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ....models.datum import Datum
from ....models.joint import log_joint
from ....transport.points import Uniforms
from ..problem import Problem
from ..protocol import Trajectories
from .algebra import weighted_moments
from .guides import Guide, frame_pass, guides, learned_guide
from .lines import affordable, can_guide, fitting_rows, run_filters, trace
from .rows import Rows

PILOT_ROWS, PILOT_REPEATS = 24, 4  # their 72 degrees of freedom give a variance to a sixth
GROWTH = 8  # of the particles from one pilot to the next, as a large variance does not yet fall in proportion
UNGUIDED = 64  # particles from which a filter without a guide is tried, and the steps' counts may differ
GUIDE_COST = 2  # of a guided particle, over a plain one
USABLE = 0.3  # the variance of log weights that leaves an ESS of three quarters
POLISH = 1 / 8  # the share of the budget that may go into a variance below that
LESSONS = 2  # of a learned guide; the second has better paths to learn from, and a third only more noise
LEAD = 0.7  # a hard step needs particles that are near it already, so the one before gets this share of its count


class Plan(NamedTuple):
    guides: list[Guide] | None
    shape: Tensor  # (T + 1,) on the CPU, with a mean of one: each step's share of the particles
    particles: float = 0  # their mean number
    variance: float = math.inf  # of a filter's log-likelihood
    paths: Tensor | None = None  # (N, T + 1, m) that the pilot drew

    @property
    def framed(self) -> bool:
        return self.guides is not None and self.guides[0].proposal is not None

    def counts(self, count: float) -> list[int]:
        """Within a factor of two, steps get the same number, as every change forces a resampling."""
        levels = 2 ** self.shape.log2().round()
        return (count * levels / levels.mean()).round().clamp_min(1).long().tolist()


@dataclass(eq=False)
class Pilot:
    """Repeated filters at a few rows, which are then thrown away, so that what they decide biases nothing."""

    rows: Rows
    data: Sequence[Datum]
    most: float  # particles of a plain filter that the budget allows
    room: int  # particles of a pilot that the memory allows
    filtered: list[tuple[Tensor, Tensor]] = field(default_factory=list)  # moments of the last plain filters

    def _watch(self, x: Tensor, weights: Tensor) -> None:
        points = x.mT.flatten(0, 1).nan_to_num(0.0, 0.0, 0.0)
        self.filtered.append(weighted_moments(points[None], weights.view(1, -1) / len(weights)))

    def limit(self, plan: Plan) -> float:
        return max(self.most / (GUIDE_COST if plan.framed else 1), 1)

    def tried(self, plan: Plan, count: float) -> Plan:
        """With the variance at `count`, from the scatter of repeated runs, and the shape that would make it least."""
        count = min(count, self.limit(plan), self.room)
        counts, watch = plan.counts(count), None if plan.guides else self._watch
        if watch:
            self.filtered.clear()
        lines = trace(self.rows, self.data, plan.guides, PILOT_REPEATS, counts, PILOT_REPEATS, watch=watch)
        # The ESS is an average of exp(-variance), so one hopeless row must not set the cost of all.
        kept = (-lines.log_likelihood.var(1).nan_to_num(math.inf, math.inf)).exp().mean()
        shape, variance = plan.shape, -math.log(max(float(kept), 1e-30))
        if count >= UNGUIDED:  # a sum of v_t / K_t is least, for its cost, at K_t in proportion to the root of v_t
            shares = lines.variances.mean((0, 1)).clamp(0, 0.9).cpu()
            roots = (shares / (1 - shares) * shares.new_tensor(counts)).sqrt()
            needs = roots.clamp_min(float(roots.mean()) / 2 + 1e-30).tolist()
            for t in reversed(range(len(self.data))):
                needs[t] = max(needs[t], LEAD * needs[t + 1])
            shape = shape.new_tensor(needs) * (len(needs) / sum(needs))
        return Plan(plan.guides, shape, count, variance, lines.states.flatten(0, 2))

    def learned(self, plan: Plan) -> Plan:
        """With guides for all rows from the plan's own paths. They steer the resampling, and leave the moves alone."""
        assert plan.paths is not None
        free = (self.rows.model.states(t).unconstrain(x).double() for t, x in enumerate(plan.paths.unbind(1)))
        return plan._replace(guides=[learned_guide(*pair) for pair in zip(self.filtered, free, strict=True)])

    def best(self) -> Plan:
        """The frame's guides with ever more particles; failing those, plain filters; then guides that these teach."""
        plain = Plan(None, torch.ones(len(self.data) + 1, dtype=torch.float64, device="cpu"))
        plan, count = plain, UNGUIDED
        if can_guide(self.rows.model):
            plan, count = plain._replace(guides=guides(frame_pass(self.rows, self.data))), 1
        while True:
            plan = self.tried(plan, count)
            if plan.framed and count == UNGUIDED and plan.variance > USABLE:
                plan = min(plan, self.tried(plain, GUIDE_COST * plan.particles), key=lambda found: found.variance)
            if plan.variance < 1 or count >= min(self.limit(plan), self.room):
                break
            count *= GROWTH
        latest = plan
        for _ in range(0 if plan.framed else LESSONS):
            if plan.particles * plan.variance > USABLE * POLISH * self.most:
                latest = self.tried(self.learned(latest), plan.particles)
                plan = min(plan, latest, key=lambda found: found.variance)
        return plan


def _planned(
    problem: Problem, data: Sequence[Datum], theta: Tensor, total: int, allowed: float
) -> tuple[bool | list[Guide], list[int]]:
    """The guides, as `run_filters` takes them, and the particles at each step of each of `total` filters."""
    chosen = torch.linspace(0, len(theta) - 1, PILOT_ROWS, device=theta.device).round().long()
    room = fitting_rows(problem, len(data), PILOT_ROWS * PILOT_REPEATS, False)
    rows, own = Rows(problem.model, theta[chosen]), [datum.select(chosen) for datum in data]
    pilot = Pilot(rows, own, affordable(problem, len(data)) / total, room)
    plan = pilot.best()
    single, most = plan.particles * plan.variance, pilot.limit(plan)
    wanted = max(single / max(allowed, USABLE), min(single / allowed, POLISH * most))
    wanted = max(wanted, plan.particles / GROWTH + 1) if plan.particles > 1 else wanted
    return plan.framed or plan.guides or False, plan.counts(min(math.ceil(max(wanted, 1)), most))


def sample_lines(
    problem: Problem, data: Sequence[Datum], theta: Tensor, repeats: int, tolerance: float, uniforms: Uniforms
) -> Trajectories:
    """As `StateFilter.paths`. Each path is a line of a filter of its own, and has that filter's likelihood as weight.

    With one particle this is a draw from the frame's smoother, pushed through the model's own transition.
    """
    model = problem.model
    guided, counts = _planned(problem, data, theta, len(theta) * repeats, 4 * max(tolerance, 1e-12))
    z = None
    if max(counts) == 1 and uniforms.sobol:
        z = torch.special.ndtri(uniforms.take((len(data) + 1) * model.state_dim))
        z = z.view(len(theta), repeats, len(data) + 1, -1)
    lines = run_filters(problem, data, theta, guided, repeats, counts, z=z)
    states, log_likelihood = lines.states.flatten(0, 2), lines.log_likelihood.flatten()
    owners = torch.arange(len(theta), device=model.device).repeat_interleave(repeats)
    joint = log_joint(model, [datum.select(owners) for datum in data], theta[owners], states)
    return Trajectories(states, torch.where(log_likelihood.isfinite(), joint - log_likelihood, math.inf))
