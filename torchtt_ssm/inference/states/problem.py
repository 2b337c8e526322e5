"""What every filter and recursion is given, and how they fail."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from ...models.calling.bound import BoundModel
from ...models.calling.joint import log_joint
from ...models.datum import Datum
from ...models.pool import Pool
from ...settings import Settings

PATH_BYTES = 170 * 10**6  # keeps a run folder under 250 MB, and a process under 2 GB
PANEL_PATHS = 500_000  # of all series together; 1,000 series then get 500, which place a mean to a twentieth of an sd
PANEL_STATES = 8 * 10**6  # in all of a panel's paths, which takes a train filter about a minute
KEPT_NUMBERS = 240  # for a node and a series, in the five sets of resting filters that a step may hold at once
FEWEST_PATHS = 200  # below which a verdict means little
GRACE_STEPS = 15  # added to the length of a short series, whose first steps need the most replays


class InferenceError(RuntimeError):
    """A step could not be absorbed. The learner is left as it was before that step."""


class Impossible(InferenceError):
    """Step `t` has no density anywhere. The update catches it, and finds the cause."""

    def __init__(self, t: int, series: str | None = None) -> None:
        where, self.series = "" if series is None else f" of series {series!r}", series
        super().__init__(f"step {t}{where}: the model gives this observation zero or undefined density")


@dataclass(frozen=True, eq=False)
class Problem:
    """A model, settings and data. `data[t - 1]` is step t; a state at step t reads no further.

    The data of a panel are the steps of its `pool`.
    """

    model: BoundModel
    settings: Settings
    data: Sequence[Datum]
    seed: int
    on_replay: Callable[[int, int], None] = lambda done, total: None
    out_of_time: Callable[[], bool] = lambda: False
    pool: Pool | None = None
    climbs: bool = True  # whether a filter that cannot take a step gives way to the next, or raises `Unsuited`

    def rations(self, t: int) -> bool:
        """Whether `max_replay_steps` keeps an update from taking all of `t` steps again."""
        return t > (self.settings.max_replay_steps or math.inf)

    def affords(self, spent: float, t: int, share: float = 1.0) -> bool:
        """Whether a replay of steps 1..t, at `share` of a pass's usual cost, fits in the budget after `spent` steps."""
        budget = self.settings.budget
        return spent + share * t <= budget * (t + GRACE_STEPS * min(budget / 10, 1)) and not self.out_of_time()

    def exhausted(self) -> str:
        """Why a replay is not afforded, and the remedy."""
        if self.out_of_time():
            return "the time is up; raise max_seconds"
        return "the budget for replays is spent; raise budget"

    def length(self, t: int) -> int:
        """The rows of data in steps 1..t, of all series."""
        return t if self.pool is None else sum(self.pool.lengths(t))

    def log_joint(self, t: int, theta: Tensor, paths: Tensor) -> Tensor:
        """The log-density (N,) of whole paths and the data of steps 1..t, given theta."""
        if self.pool is None:
            return log_joint(self.model, self.data[:t], theta, paths)
        return self.pool.log_joint(self.model, t, theta, paths, self.rows(16 * (t + 16) * self.model.state_dim))

    def path_count(self, t: int) -> int:
        """`samples`; but fewer once the time is up, or if it is the default and they would be too large to keep."""
        samples = self.settings.samples
        if self.out_of_time():
            return min(samples, FEWEST_PATHS)
        series = 1 if self.pool is None else len(self.pool.series)
        size = (self.length(t) + series) * self.model.state_dim * self.model.like.element_size()
        fitting = min(PATH_BYTES // size, PANEL_PATHS // series)
        if self.pool is not None:
            fitting = min(fitting, PANEL_STATES // self.length(t))
        return min(samples, max(fitting, FEWEST_PATHS)) if samples == Settings.samples else samples

    @property
    def node_numbers(self) -> int:
        """What the filters of all series keep for one node."""
        return (1 if self.pool is None else len(self.pool.series)) * (KEPT_NUMBERS + 8 * self.model.state_dim**2)

    @property
    def node_room(self) -> int | None:
        """At how many nodes the filters of a panel fit in half of the memory, as a power of two."""
        return None if self.pool is None else 1 << self.rows(2 * self.node_numbers).bit_length() - 1

    @property
    def filter_rows(self) -> int:
        """How many rows a state filter may be given at once."""
        return self.rows(2048 + 8 * self.model.state_dim**2)

    def rows(self, width: int) -> int:
        """How many rows of `width` numbers fit in the memory budget."""
        return max(self.settings.memory_mb * 2**20 // (8 * width), 1)
