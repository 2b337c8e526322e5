"""Adaptive importance sampling of the parameters: keeping the nodes under the posterior, by replay."""

from dataclasses import dataclass, field, replace
from typing import Literal

import torch

from ...transport.mixture import Mixture
from ..states.problem import Problem
from ..states.protocol import Accuracy, Increment, StateFilter
from ..states.relevance import lag
from .coordinates import Quantiles
from .estimates import Estimates, estimate
from .nodes import Nodes
from .proposal import Focus, propose, refocus
from .schedule import (
    COARSE_TOLERANCE,
    LOST_NODES,
    MOST_GROWTH,
    MOST_NODES,
    MOST_ROUNDS,
    SETTLED_ERROR,
    WANTED_ERROR,
    Schedule,
    node_count,
    noisy_count,
    scout_count,
)

FLATTENING = 0.7  # a node that counts little now may count more after this step
SETBACK = 0.2  # of the ESS, which by chance alone seldom falls so far
DISCOVERY = 0.3  # nats of evidence, which show that the few nodes that count have found a new mode
TAIL_ROUNDS = 3  # they reach the variance of a log-normal prior with a log sd of about four
LEAP = 0.25  # an exponent of the weights below which a mode may have fallen between the nodes


@dataclass(frozen=True, eq=False)
class Replay:
    """New nodes on their way through the series. If an update's quota ends first, they go on in the next."""

    nodes: Nodes
    exponent: float  # of their first focus
    count: int  # that were asked for, beside any scouts


@dataclass(frozen=True, eq=False)
class Rounds:
    """How far `Sampler.adapt` has got.

    Attributes:
        replay: That of the present round, once it has begun.
        aim: "fit" for even weights; "join" if the round is to take in another mode; "climb" if it changes the filter.
        urgent: Whether the present nodes are known to be wrong in a way that their weights do not show.
        done: The rounds so far.
        aimed: Whether one of them needed little tempering.
        plain: Whether this one has a simpler fit, as the last has misled.
        vain: The rounds that have chased a heavy tail without success.
    """

    replay: Replay | None = None
    aim: Literal["fit", "join", "climb"] = "fit"
    urgent: bool = False
    done: int = 0
    aimed: bool = False
    plain: bool = False
    vain: int = 0


@dataclass(frozen=True, eq=False)
class Sampler:
    """A model without parameters has one node and no coordinates."""

    nodes: Nodes
    coordinates: Quantiles | None
    cheap: bool  # whether a row of the filter costs next to nothing
    schedule: Schedule = field(default_factory=Schedule)
    leapt: bool = False  # whether the posterior has outrun the nodes since the last search for other modes
    room: int | None = None  # in a panel, the nodes whose filters fit in memory
    rounds: Rounds | None = None  # those that the next update goes on with

    @classmethod
    def start(cls, problem: Problem, states: StateFilter, cheap: bool) -> "Sampler":
        """At the prior. `states` is a filter to restart."""
        space, zero = problem.model.parameters, problem.model.like.new_zeros(1, dtype=torch.float64)
        single = Nodes.at(zero.new_zeros(1, 0), space.sample(1), (zero, zero, zero), states)
        sampler = cls(single, Quantiles.of(space) if space.dim else None, cheap, room=problem.node_room)
        return replace(sampler, nodes=sampler._drawn(problem, [sampler.prior], sampler.count, states))

    @property
    def dim(self) -> int:
        return 0 if self.coordinates is None else len(self.coordinates.free)

    @property
    def prior(self) -> Focus:
        return Focus.at(Mixture.standard(self.dim, self.nodes.z))

    @property
    def usual_count(self) -> int:
        return node_count(self.dim, self.cheap, self.room is not None) if self.dim else 1

    @property
    def count(self) -> int:
        growth = min(self.schedule.growth * self.schedule.strictness, 2 * MOST_GROWTH)
        least = noisy_count(self.schedule.noise) if self.room is None else 1
        return min(max(self.usual_count * growth, least), self.most) if self.dim else 1

    @property
    def most(self) -> int:
        """Refinement holds fewer sets of nodes at once than a step does, so it may have twice the room."""
        return min(max(self.room or MOST_NODES, self.usual_count) * min(self.schedule.strictness, 2), MOST_NODES)

    @property
    def lost(self) -> bool:
        return self.dim > 0 and self.nodes.ess * len(self.nodes) < LOST_NODES

    def affords(self, problem: Problem, count: int | None = None) -> bool:
        """Whether the budget allows a replay, at `count` nodes if that is given."""
        share = (count or self.count) * self.schedule.work / self.usual_count
        return problem.affords(self.schedule.spent, self.nodes.t, share)

    def _drawn(self, problem: Problem, foci: list[Focus], count: int, states: StateFilter) -> Nodes:
        old = self.nodes
        if self.coordinates is None:
            return Nodes.at(old.z, old.theta, (old.log_prior,) * 3, states.restart(problem, old.theta))
        scouts = scout_count(self.dim, old.t, float(foci[0].whole.roots[0].diagonal().log().sum()))
        z, log_proposal, log_fit = propose(foci, count, scouts if scouts < self.most else 0)
        theta, log_prior = self.coordinates.log_prior(problem.model.parameters, z)
        # The model is never called outside its prior's support; such a node has no weight, wherever it is put.
        theta = torch.where(log_prior.isfinite()[:, None], theta, theta[log_prior.argmax()])
        return Nodes.at(z, theta, (log_prior, log_proposal, log_fit), states.restart(problem, theta))

    def advance(self, problem: Problem) -> tuple["Sampler", Increment]:
        relevance = (FLATTENING * self.nodes.log_weights).softmax(0)
        accuracy = Accuracy(self.schedule.tolerance(problem, self.nodes.t + 1), relevance, online=True)
        nodes, found = self.nodes.advance(problem, accuracy)
        return replace(self, nodes=nodes, schedule=replace(self.schedule, work=found.work)), found

    def begin(
        self, problem: Problem, foci: list[Focus], count: int | None = None, states: StateFilter | None = None
    ) -> Replay:
        """Draw new nodes around the `foci`, with the filter of the present ones or with that of `states`."""
        count = count or self.count
        return Replay(self._drawn(problem, foci, count, states or self.nodes.states), foci[0].exponent, count)

    def resume(self, problem: Problem, replay: Replay) -> tuple["Sampler", Replay]:
        """Filter the series so far at the replay's nodes, as far as the quota goes. The sampler keeps its own nodes."""
        t, nodes, schedule = self.nodes.t, replay.nodes, self.schedule
        until = int(min(t, nodes.t + max(schedule.quota - schedule.replayed, 0)))
        expected = FLATTENING * (nodes.log_fit - nodes.log_proposal)
        tolerance = COARSE_TOLERANCE if replay.exponent < LEAP else schedule.tolerance(problem, t)
        while nodes.t < until:
            problem.on_replay(nodes.t, t)
            relevance = lag(nodes.log_likelihood).add_(expected).softmax(0)
            nodes, found = nodes.advance(problem, Accuracy(tolerance, relevance, until=until))
            schedule = replace(schedule, work=found.work)
        problem.on_replay(t, t)
        schedule = schedule.charged(nodes.t - replay.nodes.t, schedule.work * replay.count / self.usual_count)
        if schedule.noisy and nodes.t == t:
            schedule = replace(schedule, noise=nodes.noise)
        return replace(self, schedule=schedule), replace(replay, nodes=nodes)

    def settle(self, problem: Problem, found: Estimates, outdated: bool = False) -> tuple["Sampler", Estimates]:
        """Replay if the nodes no longer serve, or if the filter's earlier steps are `outdated`."""
        schedule, t = self.schedule, self.nodes.t
        if self.rounds is not None:
            return self.adapt(problem, found)
        if not (found.ess and (outdated or schedule.due(found) or schedule.retry(found, t))):
            return self, found
        if schedule.error < 0.7 * WANTED_ERROR or t >= 2 * schedule.t:  # fewer nodes may do again
            schedule = replace(schedule, growth=max(schedule.growth // 2, 1))
        return replace(self, schedule=schedule).adapt(problem, found, Rounds(urgent=outdated))

    def adapt(self, problem: Problem, found: Estimates, rounds: Rounds | None = None) -> tuple["Sampler", Estimates]:
        """Fit and replay in turn, with more nodes once that stalls, until the weights are even or the budget ends.

        `found` are the figures of the present nodes. If the update's quota ends first, the result keeps its `rounds`.
        """
        sampler, rounds = replace(self, rounds=None), rounds or self.rounds or Rounds()
        if not rounds.done and self.schedule.error > SETTLED_ERROR:  # a tail that was chased in vain gets one try
            rounds = replace(rounds, vain=TAIL_ROUNDS)
        while rounds is not None and rounds.done < MOST_ROUNDS:
            if (replay := rounds.replay) is None:
                if not sampler.affords(problem):  # the next step tries again, as it brings more budget
                    return sampler, found
                focus = refocus(sampler.nodes, found.tails, rounds.plain) if self.dim else self.prior
                replay = sampler.begin(problem, [focus])
            sampler, replay = sampler.resume(problem, replay)
            if replay.nodes.t < self.nodes.t:
                return replace(sampler, rounds=replace(rounds, replay=replay)), found
            if rounds.aim == "climb":
                return replace(sampler, nodes=replay.nodes), estimate(problem, replay.nodes)
            sampler, found, rounds = sampler._judged(problem, found, replay, replace(rounds, replay=None))
        return replace(sampler, schedule=sampler.schedule.reached(found, self.nodes.t)), found

    def _judged(
        self, problem: Problem, before: Estimates, replay: Replay, rounds: Rounds
    ) -> tuple["Sampler", Estimates, Rounds | None]:
        """The sampler and its figures once a round's `replay` has caught up, and the next round if there is one."""
        found, near = estimate(problem, replay.nodes), replay.exponent >= LEAP
        if rounds.aim == "join":
            return replace(self, nodes=replay.nodes), found, replace(rounds, aim="fit")
        rounds = replace(rounds, done=rounds.done + 1)
        worse = near and found.ess < SETBACK * before.ess
        if not found.ess or (worse and found.log_evidence < before.log_evidence + DISCOVERY):
            # The fit has misled. The old nodes are kept, and a simpler fit gets one more try.
            return self, before, None if rounds.plain else replace(rounds, plain=True)
        sampler, schedule = replace(self, nodes=replay.nodes, leapt=self.leapt or not near), self.schedule
        if (schedule.content(found) and near) or (rounds.vain >= TAIL_ROUNDS and schedule.bottomless(found)):
            return sampler, found, None
        # While the weights need much tempering the nodes are still on their way, and their ESS says nothing.
        stalled = rounds.aimed and near and schedule.stalled(before, found)
        rounds = replace(rounds, urgent=False, aimed=rounds.aimed or near, plain=False)
        if not stalled:
            return sampler, found, rounds
        if schedule.bottomless(found):  # each round reaches further out; more nodes would not
            return sampler, found, replace(rounds, vain=rounds.vain + 1) if rounds.vain + 1 < TAIL_ROUNDS else None
        full = not self.dim or schedule.growth >= MOST_GROWTH or sampler.count >= sampler.most
        if full or found.sampling_error <= schedule.wanted:
            return sampler, found, None
        return replace(sampler, schedule=replace(schedule, growth=2 * schedule.growth)), found, rounds
