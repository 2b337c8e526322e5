"""When to work harder: every threshold of the parameter layer's online decisions."""

import math
from dataclasses import dataclass, replace

from ..states.problem import Problem
from .estimates import Estimates

NODES_A_COORDINATE = 64
FEWEST_NODES = 128
CHEAP_NODES = 512  # the fewest where a row costs next to nothing, so that a step's time is that of its calls
NOISY_NODES = 512  # the most that a random likelihood calls for; beyond them, more particles serve better
SCOUTS, SCOUTED_STEPS = 128, 64  # they double the fewest nodes, for as long as a step is bound by its calls
LEAST_SCOUT_DENSITY = -2.0  # the log of their number times the posterior's volume, at which one lands near a mode
MOST_NODES = 8192
MOST_GROWTH = 8  # of the number of nodes, where no mixture fits well
ENOUGH_ESS = 0.25  # of fresh nodes; a good fit gives 0.5 to 0.8, and 0.4 beside the scouts
DECAY = 3.5  # of the ESS, beyond which the next fit would rest on too few nodes, however small the errors
WANTED_ERROR = 0.08  # a third of a quarter sd, by which a figure would count as wrong
NOISY_ERROR = 0.1  # the same under a random likelihood, whose noise no proposal removes
SETTLED_ERROR = 0.125  # half of a quarter sd
LOST_NODES = 10  # effective ones; fewer do not say where the posterior is
MOST_ROUNDS = 60  # of replays at one step; each narrows the proposal some tenfold
STALLED = 1.25  # a round must raise the ESS by this factor, or cut the error by it, to be repeated as it was
PATIENCE = 1.1, 2.0  # the series grows by this before a retry: after uneven weights, and after a heavy tail alone
LOOSEST = 1e-3  # of a step's squared error, which moves a mean by a sixteenth of an sd at most
STEP_SHARE = 1.5  # of the allowance. Paths have filters of their own, so the nodes' errors only touch the estimates
COARSE_TOLERANCE = 0.01  # of a step's squared error, while the nodes only look for the posterior


def node_count(dim: int, cheap: bool, pooled: bool = False) -> int:
    """A power of two, as Sobol points are most even then. A panel's nodes are dear, and half as many do."""
    count = 2 ** math.ceil(math.log2(NODES_A_COORDINATE * dim))
    count = max(count // 2 if pooled else count, FEWEST_NODES)
    return max(count, CHEAP_NODES) if cheap else count


def noisy_count(noise: float) -> int:
    """The nodes that average away a likelihood of this relative variance, to half of the wanted error."""
    return min(2 ** math.ceil(math.log2(max(8 * noise / NOISY_ERROR**2, 1))), NOISY_NODES)


def scout_count(dim: int, t: int, log_volume: float) -> int:
    """Scouts pay only while they lie about as densely as a mode is wide, and while the series is short."""
    return SCOUTS if dim <= 3 and t < SCOUTED_STEPS and log_volume + math.log(SCOUTS) > LEAST_SCOUT_DENSITY else 0


@dataclass(frozen=True)
class Schedule:
    """What the last replay reached. Another is worth its cost only once things are much worse than that."""

    ess: float = 0.6
    error: float = 0.0
    t: int = 0
    growth: int = 1  # multiplies the number of nodes
    strictness: int = 1  # refinement raises it. It multiplies the number of nodes, and tightens the tolerance
    spent: float = 0.0  # replayed steps, each counted by its nodes over the usual number
    replayed: int = 0  # replayed steps, as they are
    noisy: bool = False  # whether the filter's likelihoods are random
    noise: float = 0.0  # their relative variance after the last replay
    quota: float = math.inf  # the value of `replayed` at which the present update must stop
    work: float = 1.0  # what a node costs at present, in units of the budget

    @property
    def wanted(self) -> float:
        return NOISY_ERROR if self.noisy else WANTED_ERROR

    def tolerance(self, problem: Problem, t: int) -> float:
        """Of one step. The length of the series is unknown, so step t may use a share 1 / t of the allowance."""
        return min(STEP_SHARE * problem.settings.allowance / (t + 10), LOOSEST) / min(self.strictness, 2)

    def due(self, found: Estimates) -> bool:
        worse = found.sampling_error > max(self.wanted, 1.5 * self.error) and self.error <= 2 * SETTLED_ERROR
        return found.ess < self.ess / DECAY or worse

    def retry(self, found: Estimates, t: int) -> bool:
        """Whether to try again after a replay that fell short, since a posterior gets simpler as it narrows."""
        wait = PATIENCE[self.ess >= ENOUGH_ESS]
        return found.sampling_error > SETTLED_ERROR and t >= wait * self.t + 1

    def bottomless(self, found: Estimates) -> bool:
        """Whether the weights are even and still one node holds a variance, which then is likely to be infinite."""
        return found.ess >= ENOUGH_ESS and found.sampling_error > 2 * SETTLED_ERROR

    def content(self, found: Estimates) -> bool:
        return found.ess >= ENOUGH_ESS / self.growth / (1 + self.noisy) and found.sampling_error <= self.wanted

    def stalled(self, before: Estimates, found: Estimates) -> bool:
        return found.ess < STALLED * before.ess and found.sampling_error > before.sampling_error / STALLED

    def charged(self, t: int, share: float) -> "Schedule":
        return replace(self, spent=self.spent + t * share, replayed=self.replayed + t)

    def reached(self, found: Estimates, t: int) -> "Schedule":
        return replace(self, ess=found.ess, error=found.sampling_error, t=t)
