"""The audit of particles and Gaussians by a few large bootstrap filters, which no approximation leads past a mode.

A node's particle filters are small. They lose a mode in which their twist is wrong, and their scatter does not show
the loss. A Gaussian filter's small errors may all lean one way, and add up in the evidence.

So A nodes are drawn by their weights at some step s, and each gets a bootstrap filter of thousands of particles. With
L_i for its likelihood, l_i for the node's own, and Z for the evidence as the nodes give it,

    a_i = (L_i(t) / l_i(s)) (Z(s) / Z(t))        and        b_ij = a_i E_i[(x_tj - mean_j)^2] / variance_j

are about independent over i, and have the mean one if the evidence, and the mean and variance of each coordinate j, are
right. Mass that the nodes lack makes them larger. A bootstrap filter that cannot follow the data mostly makes them
smaller, so the test is one-sided, and the audit rests while it has no power.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..numerics.points import seeded
from ..numerics.weights import systematic
from .parameters.estimates import Estimates
from .parameters.nodes import Nodes
from .parameters.schedule import SETTLED_ERROR
from .states.particles.loop import Population, particle_cost, particle_work, run, untwisted
from .states.problem import Problem
from .states.protocol import squared_unit
from .states.vector import Rows

FILTERS = 16
NUMBERS = 2**15  # that a step computes for one filter, which gives a small state about 2,500 particles
LIKELY, SURE = 1.5, 3.0  # standard errors that are taken off an excess: for a row's error, and for the verdict
ALARM = SETTLED_ERROR / 2
LEAST_WHOLE_VARIANCE = 0.01  # of a whole number, which nodes that lack a rare value give no variance at all
FEWEST_EFFECTIVE, LEAST_EVIDENCE = 5, 0.1  # of the a_i: their effective number and their mean, for any power
REST = 2  # the series grows by this factor before new filters are drawn, so that they cost two passes at most
FADING = 0.9  # of an excess at each step, since a mode stays lost while the filters that show it come and go


@dataclass(frozen=True, eq=False)
class BootstrapAudit:
    """Without `particles` it rests.

    Attributes:
        drawn: The last step at which filters were drawn.
        theta: (A, D), in natural units.
        offsets: (A,) log l_i(s) - log Z(s).
        likely: The largest excess at this step, in nats for the evidence and relative for an sd, less `LIKELY`
            standard errors; or what is left of an earlier one.
        sure: That of the last step at which the audit had power, less `SURE` of them.
    """

    drawn: int = 0
    theta: Tensor | None = None
    offsets: Tensor | None = None
    particles: Population | None = None
    likely: float = 0.0
    sure: float = 0.0

    def after(self, problem: Problem, nodes: Nodes, found: Estimates) -> "BootstrapAudit":
        """At the step of the `nodes`, whose figures are `found`.

        Filters that lean one way by chance go on doing so. New ones therefore replace those that raise an alarm, unless
        the last were drawn too lately; the alarm then stands.
        """
        with seeded(problem.model.device, problem.seed, "bootstrap", nodes.t):
            audit = self._compared(problem, nodes.t, found)
            if (
                audit.particles is None or (audit.likely > ALARM and audit.particles.t == nodes.t)
            ) and nodes.t >= REST * self.drawn:
                new = _drawn(problem, nodes, found)._compared(problem, nodes.t, found)
                audit = replace(audit, drawn=nodes.t) if new.particles is None else new
        sure = self.sure if audit.particles is None else audit.sure
        return replace(audit, likely=max(audit.likely, FADING * self.likely, sure), sure=sure)

    def _compared(self, problem: Problem, t: int, found: Estimates) -> "BootstrapAudit":
        particles, model = self.particles, problem.model
        if particles is None or self.theta is None or self.offsets is None:
            return BootstrapAudit(self.drawn)
        count = min(NUMBERS // particle_work(model), problem.rows(8 * particle_cost(model))) + 1
        until = min(t, particles.t + 1 + (problem.settings.max_replay_steps or t))
        while particles.t < until:  # one step at a time, so that the loop keeps no lines
            datum = problem.data[particles.t] if particles.t >= 0 else None
            particles = run(problem, self.theta, particles, [datum], untwisted, [count]).last
        if until < t:  # they go on in the next update
            return replace(self, particles=particles)
        means, variances = (part[:, 0] for part in particles.moments(1))
        mean, sd = means.new_tensor([found.means[-model.state_dim :], found.sds[-model.state_dim :]])
        unit = squared_unit(mean, sd.square(), model.dtype)
        unit = unit.where(particles.cloud.x.frac().flatten(0, 1).any(0), unit.clamp_min(LEAST_WHOLE_VARIANCE))
        a = (particles.log_likelihoods[:, 0] - self.offsets - found.log_evidence).clamp_max(50).exp()[:, None]
        terms = torch.cat([a, a * (variances + (means - mean).square()) / unit], 1).nan_to_num_(0.0).clamp_max_(1e100)
        error = terms.std(0) / math.sqrt(FILTERS)
        bounds = torch.stack([terms.mean(0) - level * error for level in (LIKELY, SURE)]).clamp_min_(1).log_()
        excess = bounds[:, 0].maximum(bounds[:, 1:].amax(1) / 2).clamp_max_(1)
        likely, sure, total, squares = torch.cat([excess, a.sum(0), a.square().sum(0)]).tolist()
        powerless = not (total > LEAST_EVIDENCE * FILTERS and total**2 >= FEWEST_EFFECTIVE * squares)
        if powerless:
            return BootstrapAudit(self.drawn)
        return replace(self, particles=particles, likely=likely, sure=sure)


def _drawn(problem: Problem, nodes: Nodes, found: Estimates) -> BootstrapAudit:
    chosen = systematic(nodes.weights, FILTERS)
    theta, offsets = nodes.theta[chosen], nodes.log_likelihood[chosen] - found.log_evidence
    return BootstrapAudit(nodes.t, theta, offsets, Population.unborn(Rows(problem.model, theta), 1))
