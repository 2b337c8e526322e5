"""What every filter and recursion is given, and how they fail."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ...models.bound import BoundModel
from ...models.datum import Datum
from ...settings import Settings

GRACE_STEPS = 15  # added to the length of a short series, whose first steps need the most replays


class InferenceError(RuntimeError):
    """A step could not be absorbed. The learner is left as it was before that step."""


def impossible(t: int) -> InferenceError:
    return InferenceError(
        f"step {t}: the model gives this observation zero or undefined density wherever the posterior has mass. "
        "Check the value, the model and any fixed basis, or pass NaN to skip it"
    )


@dataclass(frozen=True, eq=False)
class Problem:
    """A model, settings and data. `data[t - 1]` is step t; a state at step t reads no further."""

    model: BoundModel
    settings: Settings
    data: Sequence[Datum]
    seed: int
    on_replay: Callable[[int, int], None] = lambda done, total: None

    def affords(self, spent: int, t: int) -> bool:
        """Whether a replay of steps 1..t fits in the budget, after `spent` replayed steps."""
        return spent + t <= self.settings.budget * (t + GRACE_STEPS * min(self.settings.budget / 10, 1))

    def rows(self, width: int) -> int:
        """How many rows of `width` numbers fit in the memory budget."""
        return max(self.settings.memory_mb * 2**20 // (8 * width), 1)
