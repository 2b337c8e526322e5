"""Backward sampling, from the stored filtering densities and the model's own transition."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .....models.bound import BoundModel
from ...protocol import Trajectories, Unsuited
from . import effort as efforts
from . import kernels, knots, mild
from .belief import PIECES, Belief
from .curve import Curve, line, padded
from .fitting import fit_even, fit_graded, where
from .history import Block
from .rows import Rows

EVEN_SIZE, GRADED_SIZE = 12, 32
RARE = 2e-3  # the error that a path may have at one step, while the mean over the paths is within the tolerance
SECANT_STEPS = 8
LEAP = 3.0  # sds of the transition from one knot to the next, beyond which neither shows a peak between them
SLIGHT = 7.0  # nats below the highest knot, from which such a peak has too little mass to matter
CUTS = 7  # points that look into its cell
SPARSE = 16  # one row in so many shows whether the transition bends enough to hide one


@dataclass(frozen=True, eq=False)
class Backward:
    """The target p(x_{t-1} | y_1..y_{t-1}) f(x_t | x_{t-1}), for one x_t (n,) in each row."""

    curve: Curve
    rows: Rows
    x: Tensor

    def _log_transition(self, law: Any, before: Tensor) -> Tensor:
        return self.rows.score(law, self.x.expand_as(before), self.rows.datum.step.t)

    def __call__(self, before: Tensor) -> Tensor:
        return self.curve(before).add_(self._log_transition(self.rows.transition(before), before))

    def at_knots(self) -> tuple[Tensor, tuple[Tensor, Tensor] | None]:
        """The target at the curve's own knots, and the transition's mean and sd there if it is normal."""
        x, law = self.curve.knots, self.rows.transition(self.curve.knots)
        stated = kernels.normal(self.rows, law, x.shape, self.rows.datum.step.t)
        return self._log_transition(law, x).add_(self.curve.values), stated

    def hidden(self, values: Tensor, centres: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """Whether a second peak lies between two knots, where the mean leaps past x_t; and that cell (1, n)."""
        scores, (top, best) = (centres - self.x).div_(scale), values.max(0)
        leaps, cells = scores.diff(dim=0).abs_(), torch.arange(len(values) - 1, device=values.device)[:, None]
        unseen = (scores[1:] * scores[:-1] < 0) & (leaps > LEAP) & (cells != best) & (cells != best - 1)
        heights = torch.maximum(self.curve.values[1:], self.curve.values[:-1]).sub_(leaps.mul_(scale[1:]).log_())
        height, cell = heights.masked_fill_(~unseen, -torch.inf).max(0, keepdim=True)
        return height[0] > top - SLIGHT, cell

    def select(self, rows: Tensor) -> "Backward":
        return Backward(self.curve.select(rows), self.rows.select(rows), self.x[rows])


def draw_before(
    belief: Belief, rows: Rows, x: Tensor, uniform: Tensor, tolerance: float, lost: Tensor | None = None
) -> Tensor:
    """x_{t-1} and its log-density, (2, n). How a path is drawn depends on x_t, and never on the draw.

    Paths that are `lost` (n,) will have no weight however they are drawn, so they just follow the filter.
    """
    limit, drawn = efforts.rough(tolerance), x.new_empty(2, len(x))
    plain = torch.arange(len(x), device=x.device)
    if belief.rows is not None and belief.graded is not None:
        index, plain = belief.rows, where(torch.ones_like(plain).index_fill_(0, belief.rows, 0))
        drawn[:, index] = _draw_any(Backward(belief.graded, rows.select(index), x[index]), uniform[0, index], limit)
        if not len(plain):
            return drawn
        target, uniform = Backward(belief.even, rows, x).select(plain), uniform[:, plain]
        lost = None if lost is None else lost[plain]
    else:
        target = Backward(belief.even, rows, x)
    curve = target.curve
    values, stated = target.at_knots()
    values = values if lost is None else torch.where(lost, curve.values, values)
    found, error = mild.sample_bumps(curve.knots, values, uniform[0], torch.special.ndtri(uniform[1]))
    if stated is not None and bool((stated[0][:, ::SPARSE].diff(n=2, dim=0).abs_() > stated[1][1:-1, ::SPARSE]).any()):
        error += target.hidden(values, *stated)[0]
    error = (error if lost is None else error.masked_fill_(lost & found.sum(0).isfinite(), 0.0)).nan_to_num_(1.0)
    mean, worst = torch.stack([error.clamp_max(RARE).mean(), error.max()]).tolist()
    if worst > (allowed := max(RARE, limit) if mean < 2 * tolerance else limit):
        rest = where(error > allowed)
        found[:, rest] = _draw_any(target.select(rest), uniform[0, rest], limit)
    return found if belief.rows is None else drawn.index_copy_(1, plain, found)


def _draw_any(target: Backward, uniform: Tensor, limit: float) -> Tensor:
    """On the filter's own knots, else on even ones in the conditional's frame, else on graded ones."""
    (values, stated), drawn = target.at_knots(), uniform.new_empty(2, len(uniform))
    if stated is not None and len(pinned := where(stated[1].amax(0) == 0)):
        drawn[:, pinned] = _invert(target.select(pinned), stated[0][:, pinned])
        if len(free := where(stated[1].amax(0) != 0)):
            drawn[:, free] = _draw_any(target.select(free), uniform[free], limit)
        return drawn
    scan = Curve.through(target.curve.knots, values)[0]
    hidden, cell = (uniform < 0, None) if stated is None else target.hidden(values, *stated)
    done = scan.error <= limit
    if cell is not None and len(index := where(hidden)):
        part, own = target.select(index), scan.knots[:, index]
        low, high = (own.gather(0, cell[:, index] + side) for side in (0, 1))
        x = torch.cat([own, torch.lerp(low, high, (line(CUTS + 2, own.device)[1:-1] + 1) / 2)]).sort(0).values
        drawn[:, index] = _draw_graded(part, Curve.through(x, part(x))[0], uniform[index], limit)
    if len(index := where(done & ~hidden)):
        drawn[:, index] = torch.stack(scan.select(index).sample(uniform[index], PIECES))
    if len(index := where(~(done | hidden))):
        drawn[:, index] = _draw_afresh(target.select(index), scan.select(index), uniform[index], limit)
    return drawn


def _draw_afresh(target: Backward, scan: Curve, uniform: Tensor, limit: float) -> Tensor:
    dtype, limits = target.rows.model.dtype, torch.full_like(uniform, limit)
    peaks = padded(scan.values).diff(dim=0).sign_().diff(dim=0).clamp_max_(0).div_(-2).floor_()
    several = (peaks * (knots.depths(scan)[0] < knots.DEPTH / 3)).sum(0) > 1
    fit = fit_even(target, *knots.frame(scan), EVEN_SIZE, limits.masked_fill(several, 2.0), dtype)
    drawn = torch.stack(fit.curve.sample(uniform, PIECES))
    if len(rest := where((fit.error > limit) | several)):
        drawn[:, rest] = _draw_graded(target.select(rest), scan.select(rest), uniform[rest], limit)
    return drawn


def _draw_graded(target: Backward, scan: Curve, uniform: Tensor, limit: float) -> Tensor:
    limits = torch.full_like(uniform, limit)
    fit = fit_graded(target, scan, max(scan.size, GRADED_SIZE), limits, target.rows.model.dtype)
    return torch.stack(fit.curve.sample(uniform, PIECES))


def _invert(target: Backward, images: Tensor) -> Tensor:
    """For a step without noise, whose map takes the knots to `images`: x_{t-1}, and the log of the map's slope."""
    rows, x, before = target.rows, target.x, target.curve.knots
    if bool((images == before.to(rows.model.dtype)).all()):
        return torch.stack([x, torch.zeros_like(x)])
    rises = images.diff(dim=0)
    if bool((rises.amax(0) * rises.amin(0) <= 0).any()):
        raise Unsuited(f"step {rows.datum.step.t} has no noise, and folds the state's line")
    guess = before.gather(0, (images - x).abs_().min(0, keepdim=True).indices)[0]
    step = (before[-1] - before[0]) * 1e-4
    for _ in range(SECANT_STEPS):
        pair = torch.stack([guess - step, guess, guess + step])
        low, middle, high = rows.model.draw(rows.transition(pair), pair.numel(), rows.datum.step.t).view_as(pair)
        slope = (high - low) / (2 * step)
        guess = guess + (x - middle) / slope
    return torch.stack([guess, slope.abs().log()])


def sample_backwards(
    model: BoundModel, block: Block, beliefs: Callable[[int], Belief], tolerance: float, lost: Tensor | None = None
) -> Trajectories:
    """The block's paths, from the densities of x_0..x_T at its rows, of which some may be `lost`."""
    lost = lost[block.owners] if lost is not None and bool(lost.any()) else None
    data, theta, steps = block.data, block.theta, len(block.data)
    states = theta.new_empty(steps + 1, len(theta))
    x, log_proposal = block.spread(beliefs(steps)).draw(block.uniforms(1)[0])
    for t in range(steps, 0, -1):
        states[t], rows = x, Rows(model, theta, data[t - 1])
        if t == 1 and model.kinds(0) == ("determined",):
            x = model.draw(rows.initial(1), len(x), 0)[:, 0].double()
        else:
            x, log_density = draw_before(
                block.spread(beliefs(t - 1)), rows, states[t].double(), block.uniforms(2), tolerance, lost
            )
            log_proposal += log_density
    states[0] = x
    for part, t in ((states[:1], 0), (states[1:], 1)):
        if not model.states(t).free:
            natural, log_jacobian = model.states(t).constrain(part.reshape(-1, 1))
            log_proposal -= log_jacobian.view_as(part).sum(0)
            part.copy_(natural.view_as(part))
    return Trajectories(states.T[..., None], log_proposal)
