"""The default recursion, which joins the two layers: the posterior as p(theta | y) p(x_t | theta, y)."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..numerics.points import Uniforms, seeded
from ..numerics.weights import log_mean, systematic
from ..settings import Settings
from ..transport.mixture_fitting import match_gaussian
from .bootstrap import ALARM, BootstrapAudit
from .parameters.density import Fitted, fit_posterior
from .parameters.estimates import Estimates, estimate
from .parameters.proposal import refocus
from .parameters.sampler import Rounds, Sampler
from .parameters.schedule import SETTLED_ERROR
from .parameters.search import Watch, search
from .recursion import Diagnostics
from .states.ladder import Ladder, likelihood_of
from .states.panel.filter import PanelFilter
from .states.problem import Impossible, Problem
from .states.protocol import Accuracy, Increment, Likelihood, StateFilter, even, filtered

PROBES = 64  # draws from the prior, whose first step shows which filter the model needs and so what a node costs
MISSED_LIMIT = 0.1  # of the state's mass, over all steps
# An approximate filter is audited once its squared errors add up to this. Its evidence may then be 0.1 nats off.
AUDITED_ERROR = 0.02
AUDIT_LIMIT = 0.25  # in nats, or relative for an sd of the last state
STATES_SHARE = 1 / 16  # of the log weights' variance; the squared errors of a path's steps count fourfold in it
WORTH_REFINING = 0.6  # above this ESS, more paths are cheaper than better ones, unless a replay costs little
WORTH_CLIMBING = 0.8  # below this ESS, states that are to blame get the next filter, also on a long series
TAIL_FACTOR = 16  # by which thin tails can cost more ESS than a train's cross-validated error shows
NOISE_FACTOR = 8  # times the variance of random likelihoods: at this allowance a fit does not follow them
WORTH_PARTICLES = 0.52  # the same for paths by particles, which have had as many as error and budget allow
LITTLE_WORK = 2**15  # nodes times steps


@dataclass(frozen=True, eq=False)
class Factored:
    """Implements `Recursion`."""

    sampler: Sampler
    watch: Watch = field(default_factory=Watch)
    log_evidence: float = 0.0
    strictness: int = 1  # divides the tolerance of the paths' filter
    audit: BootstrapAudit = field(default_factory=BootstrapAudit)

    @classmethod
    def start(cls, problem: Problem) -> "Factored":
        space = problem.model.parameters
        theta = space.sample(PROBES if space.dim and not problem.model.vast else 1)
        accuracy = Accuracy(1.0, even(theta))
        kind = Ladder if problem.pool is None else PanelFilter
        probe = kind.start(problem, theta).advance(problem, problem.data[0], accuracy)[0]
        return cls(Sampler.start(problem, kind.start(problem, theta, probe.rung), probe.cheap(problem)))

    @property
    def t(self) -> int:
        return self.sampler.nodes.t

    @property
    def states(self) -> Ladder | PanelFilter:
        states = self.sampler.nodes.states
        assert isinstance(states, Ladder | PanelFilter)
        return states

    @property
    def _likelihood(self) -> Likelihood:
        return likelihood_of(self.states.filter.name)

    @property
    def roughness(self) -> float:
        nodes = self.sampler.nodes
        return math.sqrt(nodes.squared_error + max(nodes.noise, 0.0) / 4) if self._likelihood.rough else 0.0

    def advance(self, problem: Problem) -> tuple["Factored", Diagnostics]:
        t, datum = self.t + 1, problem.data[self.t]
        quota = self.sampler.schedule.replayed + (problem.settings.max_replay_steps or math.inf)
        schedule = replace(self.sampler.schedule, noisy=self._likelihood is Likelihood.RANDOM, quota=quota)
        sampler, step = replace(self.sampler, cheap=self.states.cheap(problem), schedule=schedule).advance(problem)
        found = estimate(problem, sampler.nodes, self._predictive(step, sampler.nodes.weights, len(datum.y)))
        invalid, outdated, *pit = found.beside
        if not found.ess:  # no node explains the step, so there is no row without new ones
            sampler = _unrationed(replace(sampler, rounds=None))
        sampler, found = sampler.settle(problem, found, outdated > 0.5)
        watch = self.watch if datum.empty else self.watch.after(pit)
        if watch.due(sampler) or (sampler.dim and not found.ess):
            sampler, found, watch = search(problem, sampler, found, watch)
        state, found = self._with(sampler, found, watch)._audited(problem, found)
        sampler, count = _unrationed(state.sampler), len(problem.model.parameters.names)
        behind = sampler.rounds is not None and sampler.rounds.urgent
        if not math.isfinite(found.log_evidence):
            last = sampler.nodes.states
            raise Impossible(t, last.hopeless(problem) if isinstance(last, PanelFilter) else None)
        return replace(state, sampler=sampler), Diagnostics(
            t=t,
            log_evidence=found.log_evidence,
            log_score=found.log_evidence - self.log_evidence,
            parameter_mean=found.means[:count],
            parameter_sd=found.sds[:count],
            state_mean=found.means[count:],
            state_sd=found.sds[count:],
            pit=pit,
            ess=found.step_ess,
            hellinger=found.step_hellinger,
            invalid=invalid,
            rank=sampler.nodes.size[0],
            basis_size=sampler.nodes.size[1],
            replayed=sampler.schedule.replayed - self.sampler.schedule.replayed,
            settled=found.error <= SETTLED_ERROR and not (watch.rival or behind),
            filter=state.states.filter.name,
            error=found.error,
            parameter_ess=found.ess,
            parameter_hellinger=found.hellinger,
            parameter_low=found.lows[:count],
            parameter_high=found.highs[:count],
            state_low=found.lows[count:],
            state_high=found.highs[count:],
            state_probabilities=found.probabilities,
        )

    def glance(self, problem: Problem) -> tuple["Factored", float, list[float]]:
        sampler, step = self.sampler.advance(problem)
        evidence = log_mean(sampler.nodes.log_weights)[None]
        figures = self._predictive(step, sampler.nodes.weights, len(problem.data[self.t].y))
        _, _, *pit, total = torch.cat([figures, evidence]).tolist()
        if not math.isfinite(total):
            raise Impossible(self.t + 1)
        return replace(self, sampler=sampler, log_evidence=total), total - self.log_evidence, pit

    def _audited(self, problem: Problem, found: Estimates) -> tuple["Factored", Estimates]:
        """An approximate filter that fails its audit gives way. What else the audit finds joins the row's error."""
        states, nodes = self.states, self.sampler.nodes
        due = self._likelihood is Likelihood.RANDOM or (self._likelihood.rough and nodes.squared_error > AUDITED_ERROR)
        if not (due and found.ess and isinstance(states, Ladder) and problem.settings.budget) or problem.model.exact:
            return self, found
        if self.sampler.rounds is not None and self.sampler.rounds.aim == "climb":
            return self, found
        audit = self.audit.after(problem, nodes, found)
        higher = states.higher(problem, reliable=False) if audit.likely > ALARM else None
        if higher is not None and self.sampler.affords(problem):
            return self._climbed(problem, higher)
        return replace(self, audit=audit), found._replace(filter_error=math.hypot(found.filter_error, audit.likely))

    def _predictive(self, step: Increment, after: Tensor, cells: int) -> Tensor:
        """The invalid share and the outdated share, and then the PIT of each cell."""
        before = self.sampler.nodes.weights
        outdated = after[0] * 0 if step.outdated is None else after @ step.outdated
        pit = before.new_full((cells,), math.nan)
        if step.pit is not None:
            known = before @ step.pit.isfinite().double()
            pit = torch.where(known > 0.5, before @ step.pit.nan_to_num(0.0) / known, pit)
        return torch.cat([torch.stack([before @ step.invalid, outdated]), pit])

    def _with(self, sampler: Sampler, found: Estimates, watch: Watch) -> "Factored":
        return Factored(sampler, watch, found.log_evidence, self.strictness, self.audit)

    def concluded(self, problem: Problem) -> "Factored":
        """A poor train of the parameters shows before any path is drawn, and more nodes cost less than paths do."""
        state, settings = self._caught_up(problem), problem.settings
        count, affordable = len(state.sampler.nodes), settings.samples * (2 if self.sampler.cheap else 0.5)
        if not (state.sampler.dim and settings.keep_history and count <= affordable):
            return state
        nodes, allowed = state.sampler.nodes, settings.allowance
        if state.sampler.schedule.noisy:  # its nodes are dear, so only a short series gets four times as many
            short = 4 * count * problem.length(self.t) <= LITTLE_WORK
            return state._with_more_nodes(problem) if short and state._misfit(problem) > allowed / 4 else state
        if count * problem.length(self.t) <= LITTLE_WORK:
            allowed /= TAIL_FACTOR
        elif state._likelihood.rough:  # the parameters need be no more accurate than the likelihood
            allowed = max(allowed, nodes.squared_error)
        return state._with_more_nodes(problem) if 4 * state._fitted(problem).error > allowed else state

    def _caught_up(self, problem: Problem) -> "Factored":
        """With the replays that the budget now allows, and the search that the online schedule has put off."""
        sampler, watch, found = self.sampler, self.watch, estimate(problem, self.sampler.nodes)
        if sampler.rounds is not None or (found.sampling_error > SETTLED_ERROR and sampler.schedule.t < self.t):
            sampler, found = sampler.adapt(problem, found)
        if watch.scouting is not None or (watch.suspects(sampler) and (watch.searched < self.t or watch.put_off)):
            sampler, found, watch = search(problem, sampler, found, watch)
        unchanged = sampler.nodes is self.sampler.nodes and watch is self.watch
        return self if unchanged else self._with(sampler, found, watch)

    def _with_more_nodes(self, problem: Problem) -> "Factored":
        sampler = self.sampler
        finer = replace(sampler, schedule=replace(sampler.schedule, strictness=4 * sampler.schedule.strictness))
        if not (sampler.dim and finer.affords(problem)):
            return self
        return self._with(*finer.adapt(problem, estimate(problem, sampler.nodes), Rounds()), self.watch)

    def _climbed(self, problem: Problem, states: Ladder) -> tuple["Factored", Estimates]:
        foci = [refocus(self.sampler.nodes) if self.sampler.dim else self.sampler.prior]
        climb = Rounds(self.sampler.begin(problem, foci, states=states), "climb", urgent=True)
        sampler, found = self.sampler.adapt(problem, estimate(problem, self.sampler.nodes), climb)
        sampler, found = sampler.settle(problem, found)
        return replace(self._with(sampler, found, self.watch), audit=BootstrapAudit())._audited(problem, found)

    def refine(self, problem: Problem, ess: float = 0.0) -> "Factored | None":
        """More nodes if the parameters' train is what spoils the weights; else finer filters for the paths.

        An `ess` of zero stands for paths that are not reliable, after which an approximate filter gives way.
        """
        sampler, loss = self.sampler, -math.log(max(ess, 1e-6))
        asked = problem.settings.target_ess > Settings.target_ess
        nodes = sampler.usual_count if problem.pool is None else len(sampler.nodes)
        dear = nodes * problem.length(self.t) > LITTLE_WORK
        particles = self._likelihood is Likelihood.RANDOM or (self._likelihood.rough and problem.model.state_dim > 2)
        if not asked and (dear or particles) and ess >= (WORTH_PARTICLES if particles else WORTH_REFINING):
            return None
        state, parameters = self, self._misfit(problem)
        of_states = not ess or ((ess < WORTH_CLIMBING or not dear) and parameters < loss / TAIL_FACTOR)
        # On a long series a grid costs ten times the trains, so finer trains are tried first.
        of_states &= not (dear and self.strictness == 1 and self._likelihood is Likelihood.REFINABLE)
        higher = self.states.higher(problem, ess > 0) if of_states and isinstance(self.states, Ladder) else None
        if higher is not None and sampler.affords(problem):
            return self._climbed(problem, higher)[0]
        exact = self.states.cheap(problem)
        if self._likelihood is Likelihood.RANDOM and ess:  # its nodes are as dear as its paths
            noisy_fit = sampler.dim and 4 * self._fitted(problem).error > loss / 4  # more nodes also average the noise
            state = self._with_more_nodes(problem) if noisy_fit else self
        elif exact or parameters > loss / TAIL_FACTOR or ess < WORTH_REFINING:
            state = self._with_more_nodes(problem)
        sampler = state.sampler
        share = (problem.settings.samples if sampler.dim else 1) / sampler.usual_count
        if not problem.affords(sampler.schedule.spent, self.t, share):  # for the pass that draws the paths again
            return None if state is self else state
        if exact and state is self:
            return None
        sampler = replace(sampler, schedule=sampler.schedule.charged(self.t, share))
        return replace(state, sampler=sampler, strictness=4 * self.strictness)

    def doubts(self, problem: Problem) -> list[str]:
        found, spent = [], problem.exhausted()
        if self.sampler.lost:
            cause = "replays did not catch up; check the model's fit, or narrow the priors"
            cause = cause if self.sampler.affords(problem) else spent
            found.append(f"the parameters' posterior has left the region where its likelihood is known, and {cause}")
        latest = self._caught_up(problem)
        if latest.watch.put_off:
            found.append(f"the prior was not searched again for a better mode of the parameters, as {spent}")
        if latest.watch.rival or latest.log_evidence > self.log_evidence + 1:
            found.append("the parameters have another mode that this posterior leaves out; narrow the priors to one")
        missed = float(self.sampler.nodes.errors[2] @ self.sampler.nodes.weights)
        if missed > MISSED_LIMIT:
            found.append(
                f"the filter missed mass of the state ({missed:.2f} in all), probably in a separate mode; "
                "leave preconditioner and basis to adapt, or choose state coordinates in which there is one mode"
            )
        if self.audit.sure > AUDIT_LIMIT and self._likelihood is Likelihood.RANDOM:  # the paths correct a Gaussian
            found.append(
                "bootstrap filters find mass of the state that the twisted particles lack, probably in a separate "
                "mode; choose state coordinates in which there is one mode, or narrow the initial law"
            )
        return found

    def _fitted(self, problem: Problem) -> Fitted:
        """The squared train over z. It is fitted when first needed, as filtering does without."""
        if "_train" not in vars(self):
            with seeded(problem.model.device, problem.seed, "parameters", self.t):
                nodes, allowance = self.sampler.nodes, problem.settings.allowance / self.strictness
                vars(self)["_train"] = fit_posterior(nodes, max(allowance, NOISE_FACTOR * nodes.noise))
        fitted: Fitted = vars(self)["_train"]
        return fitted

    def _misfit(self, problem: Problem) -> float:
        """The variance that this train adds to the paths' log weights. Its measured error includes the nodes' noise."""
        return max(4 * self._fitted(problem).error - self.sampler.nodes.noise, 0.0) if self.sampler.dim else 0.0

    def _draw(self, problem: Problem, uniforms: Uniforms) -> tuple[Tensor, Tensor, Tensor | None]:
        """theta and its log-density, and the draws in whitened coordinates. One row stands for all if there is none."""
        nodes, coordinates = self.sampler.nodes, self.sampler.coordinates
        if coordinates is None:
            return nodes.theta, nodes.log_prior, None
        density = self._fitted(problem).density
        z, log_density = density.inverse(uniforms.take(self.sampler.dim))
        theta, log_jacobian = coordinates.natural(problem.model.parameters, z)
        return theta, log_density.sum(1) - log_jacobian, match_gaussian(nodes.z, nodes.weights).residuals(z)[0].T

    def _filtered(self, problem: Problem, theta: Tensor) -> StateFilter:
        """The filter at other values of the parameters, which costs a pass over the series."""
        if self.sampler.coordinates is None and len(theta) == 1:
            return self.states
        tolerance = self.sampler.schedule.tolerance(problem, self.t)
        return filtered(self.states.restart(problem, theta), problem, self.t, tolerance, even(theta))

    def log_density(self, problem: Problem, z: Tensor, x: Tensor | None) -> Tensor:
        value, coordinates = z.new_zeros(len(z)), self.sampler.coordinates
        if coordinates is not None:
            scores, log_slope = coordinates.from_free(z)
            value = self._fitted(problem).density.log_prob(scores) + log_slope
        if x is None:
            return value
        return value + self._filtered(problem, problem.model.parameters.constrain(z)[0]).log_prob(problem, x)

    def parameters(self, problem: Problem, uniforms: Uniforms) -> Tensor:
        return self._draw(problem, uniforms)[0].expand(uniforms.count, -1)

    def filtering(self, problem: Problem, uniforms: Uniforms) -> tuple[Tensor, Tensor]:
        theta = self._draw(problem, uniforms)[0]
        rows = torch.arange(uniforms.count, device=theta.device) % len(theta)
        return theta[rows], self._filtered(problem, theta).sample(problem, rows, uniforms)

    def ensemble(self, problem: Problem, uniforms: Uniforms) -> tuple[Tensor, Tensor]:
        nodes = self.sampler.nodes
        rows = systematic(nodes.weights, uniforms.count)[torch.randperm(uniforms.count, device=nodes.z.device)]
        return nodes.theta[rows], nodes.states.sample(problem, rows, uniforms)

    def trajectories(self, problem: Problem, uniforms: Uniforms) -> tuple[Tensor, Tensor, Tensor]:
        theta, log_density, whitened = self._draw(problem, uniforms)
        # States need be no more accurate than the parameters that they go with.
        loss = max(problem.settings.allowance, self._misfit(problem))
        repeats, tolerance = uniforms.count // len(theta), STATES_SHARE * loss / self.strictness
        drawn = self.states.paths(problem, problem.data[: self.t], theta, repeats, tolerance, uniforms, whitened)
        return theta.expand(uniforms.count, -1), drawn.states, log_density + drawn.log_proposal


def _unrationed(sampler: Sampler) -> Sampler:
    return replace(sampler, schedule=replace(sampler.schedule, quota=math.inf))
