"""The filtering densities of all steps, kept small, and paths in blocks whose densities fit in memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .....models.datum import Datum
from .....transport.points import Uniforms
from ...protocol import Trajectories
from .belief import Belief
from .curve import Curve, line

FORESIGHT = 16  # steps after which the size so far says how large the whole will be
MARGIN = 1.25  # so that a smaller block is not refused in its turn


class TooLarge(Exception):
    """The history would outgrow its memory. It fits with `factor` times fewer rows."""

    def __init__(self, factor: float) -> None:
        self.factor = factor


def from_ends(ends: Tensor, values: Tensor) -> Curve:
    """An even curve from the middle and the half-range (2, n) of its knots."""
    return Curve(torch.addcmul(ends[0], ends[1], line(len(values), ends.device)), values.double(), True)


class History:
    """Of x_0..x_T, in about `limit` bytes, unless they are those of a single one of the `rows`."""

    def __init__(self, limit: int, steps: int, rows: int) -> None:
        self.limit, self.steps, self.rows, self.used = limit, steps, rows, 0
        self.ends: list[Tensor] = []
        self.values: list[Tensor] = []
        self.graded: dict[int, tuple[Tensor, Tensor, Tensor]] = {}

    def add(self, belief: Belief) -> None:
        t, (low, high) = len(self.ends), belief.even.knots[:: belief.even.size - 1]
        self.ends.append(torch.stack([high + low, high - low]).div_(2))
        self.values.append(belief.even.values.float())
        self.used += self.ends[t].nbytes + self.values[t].nbytes
        if belief.rows is not None and belief.graded is not None:
            self.graded[t] = belief.rows, belief.graded.knots, belief.graded.values.float()
            self.used += sum(part.nbytes for part in self.graded[t])
        expected = self.used * (self.steps + 1) / (t + 1)
        if self.rows > 1 and (self.used > self.limit or (t >= FORESIGHT and expected > MARGIN * self.limit)):
            raise TooLarge(MARGIN * expected / self.limit)

    def __getitem__(self, t: int) -> Belief:
        even = from_ends(self.ends[t], self.values[t])
        if t not in self.graded:
            return Belief(even)
        rows, knots, values = self.graded[t]
        return Belief(even, rows, Curve(knots, values.double()))


@dataclass(frozen=True, eq=False)
class Block:
    """Neighbouring `rows` (B,) of a request for paths. `data`, `theta` and `uniforms` are for its B `repeats` paths."""

    all_data: Sequence[Datum]
    all_theta: Tensor
    repeats: int
    source: Uniforms
    rows: Tensor

    @cached_property
    def owners(self) -> Tensor:
        """For each path, the place of its row in `rows`."""
        return torch.arange(len(self.rows) * self.repeats, device=self.rows.device) // self.repeats

    @cached_property
    def data(self) -> list[Datum]:
        rows = self.rows[self.owners]
        return [datum.select(rows) for datum in self.all_data]

    @cached_property
    def theta(self) -> Tensor:
        return self.all_theta[self.rows[self.owners]]

    def spread(self, belief: Belief) -> Belief:
        return belief if self.repeats == 1 else belief.select(self.owners)

    def uniforms(self, count: int) -> Tensor:
        taken = self.source.take(count)
        if len(self.rows) < len(self.all_theta):
            taken = taken.view(-1, self.repeats, count)[self.rows].flatten(0, 1)
        return taken.T


def in_blocks(whole: Block, draw: Callable[[Block], Trajectories]) -> Trajectories:
    """All at once, or in as few blocks as `draw` finds room for."""
    parts, done, size = [], 0, len(whole.rows)
    while done < len(whole.rows):
        rows = whole.rows[done : done + size]
        try:
            parts.append(draw(Block(whole.all_data, whole.all_theta, whole.repeats, whole.source, rows)))
            done += size
        except TooLarge as excess:
            size = max(int(len(rows) / excess.factor), 1)
    return Trajectories(*(torch.cat(part) if len(parts) > 1 else part[0] for part in zip(*parts, strict=True)))
