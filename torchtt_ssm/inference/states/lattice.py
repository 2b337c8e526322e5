"""Paths of a scalar state through a randomly shifted lattice at each step: a point-mass filter without bias.

It is the marginal particle filter with evenly spread points. Every point is weighted against all points of the step
before, so the error falls as that of the trapezoid rule, and paths that are drawn backwards share no ancestors.

It serves batches of series whose drift is a network. Such a drift can be too steep for any Gaussian, on which the
twisted particles and the trains both rest, and the adaptive grid takes several times as long.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...models.calling.bound import BoundModel, finite
from ...models.datum import Datum
from .problem import Problem
from .rows import Rows
from .scalar import Law, ScalarModel

POINTS = 32  # the fewest of a lattice; they hold a smooth step's likelihood to about 1e-4
MOST_POINTS = 256  # beyond these, the pairs of points cost more than the particles that would do as well
FINE = 0.1  # the variance of a log-likelihood below which more draws of the parameters gain more than more points do
COARSE = 0.1  # the variance, or the missed nats, of each step from which twice the points would not do either
STRETCH = 1.6  # the logistic scale of a lattice in sds: 32 points are then a fifth of an sd apart, and reach out to 7
SCAN_POINTS = 16  # they place a law that is a fifth as wide as the one that they were laid out for
MOST_SCANS = 8  # each narrows ninefold, or moves by five sds
FAINT = 1e-9  # a weight below which a point's move, which may overflow, does not place the next scan
JUMP_RATE = 3  # half the points have this many times the variance where a density jumps, and far more if it is smooth
MOST_GAP = 1 - 1e-6  # between the halves' masses, so that a row without weight has a finite error
GOLDEN = (5**0.5 - 1) / 2  # its multiples spread most evenly
KEPT_NUMBERS, WORKING_NUMBERS = 5, 8  # for each point of each step, and for each pair of points of one


class Layout(NamedTuple):
    """For n rows, the mean and the sd of the law that a lattice is laid out for, in unconstrained coordinates."""

    mean: Tensor
    sd: Tensor

    @classmethod
    def of(cls, x: Tensor, weights: Tensor, blur: Tensor | float = 0.0) -> "Layout":
        mean = (weights * x).sum(0)
        variance = (weights * (x - mean).square()).sum(0) + blur
        return cls(mean.nan_to_num(0.0, 0.0, 0.0), variance.sqrt().nan_to_num(1.0, 1.0).clamp_min(1e-100))

    def points(self, size: int, shift: Tensor | float) -> tuple[Tensor, Tensor]:
        """The points (size, n) and their spacings. For a uniform `shift`, a sum by these weights is unbiased."""
        levels = (torch.arange(size, dtype=self.sd.dtype, device=self.sd.device)[:, None] + shift) / size
        scale = STRETCH * self.sd
        return torch.addcmul(self.mean, scale, levels.logit()), scale / (size * levels * (1 - levels))

    def spacing(self, size: int, x: Tensor) -> Tensor:
        scale = STRETCH * self.sd
        return (((x - self.mean) / scale).cosh() + 1) * (2 / size * scale)


class Stage(NamedTuple):
    """The filter after one step. Tensors are (K, n) in float64."""

    x: Tensor
    log_weights: Tensor  # normalised
    law: Law  # of this state, at the points of the step before; or the initial law


def can_lattice(model: BoundModel) -> bool:
    return model.state_dim == 1 and model.has_density


def cost(size: int) -> float:
    """What a step with `size` points costs, in particles. At `POINTS`, the pairs cost as much as the points do."""
    return size * (1 + size / POINTS)


def _normalised(log_weights: Tensor) -> Tensor:
    return log_weights.softmax(-2).nan_to_num_(1 / log_weights.shape[-2])


def _pairs(datum: Datum | None, law: Law, before: Tensor, x: Tensor) -> Tensor:
    """(J, K, n): the K log weights `before`, plus the log-density of moving from their points to each of `x` (J, n)."""
    moves = finite(law.log_prob(x[:, None]))
    if datum is not None and datum.ended is not None:
        moves.masked_fill_(datum.ended, 0.0)
    return moves.add_(before)


def _placed(target: Callable[[Tensor], Tensor], layout: Layout, settled: Tensor | bool) -> Layout:
    """For the law with the log-density `target`, by scans that close in on it. Rows that are `settled` need none."""
    for _ in range(MOST_SCANS):
        x, spacing = layout.points(SCAN_POINTS, 0.5)
        masses = target(x) + spacing.log()
        weights = _normalised(masses)
        blur = (weights * spacing).sum(0).square() / 12  # the variance within a cell
        layout = Layout.of(x, weights, blur)
        if bool(((layout.sd.square() > 4 * blur) | settled).all()):  # half a spacing resolves a bump
            break
    return layout


def _step(model: ScalarModel, datum: Datum | None, last: Stage | None, size: int) -> tuple[Stage, Tensor]:
    """The next stage, and three figures (3, n): the log-likelihood's increment, the nats of it that may lie between the
    points, and the share of the prediction at which the model's density is undefined.
    """
    if datum is None or last is None:
        law, ended = model.initial(size), None
        before = model.rows.theta.new_full((size, len(model)), -math.log(size), dtype=torch.float64)
    else:
        law, ended, before = (
            model.transition(datum, last.x, model.floor(last.x, last.x.new_full((), 1e-100))),
            datum.ended,
            last.log_weights,
        )

    def seen(x: Tensor) -> Tensor:
        return torch.zeros_like(x) if datum is None else finite(model.log_likelihood(datum, x))

    def target(x: Tensor) -> Tensor:
        return _pairs(datum, law, before, x).logsumexp(1) + seen(x)

    moved = law.draw()
    weights = _normalised(before.masked_fill(~moved.isfinite() | (before < math.log(FAINT)), -math.inf))
    layout = _placed(target, Layout.of(moved.where(weights > 0, 0.0), weights), False if ended is None else ended)
    x, spacing = layout.points(size, torch.rand_like(layout.sd).clamp_min_(1e-12))
    masses = finite(target(x) + spacing.log())
    increment = masses.logsumexp(0)
    # A part of the transition that is narrower than the spacing falls between the points. Only its own draws show it.
    narrow = law.log_prob(moved).exp() * layout.spacing(size, moved) > 1
    raw = torch.zeros_like(moved) if datum is None else model.log_likelihood(datum, moved)
    unseen = (before + finite(raw)).masked_fill_(~narrow, -math.inf).logsumexp(0)
    missed = torch.nn.functional.softplus(unseen - increment).nan_to_num_(0.0, math.inf)
    stage = Stage(x, (masses - increment).nan_to_num_(-math.log(size), 0.0, -math.inf), law)
    figures = torch.stack([increment, missed, (before.exp() * (raw + moved).isnan()).sum(0)])
    return stage, figures if ended is None else figures.masked_fill_(ended, 0.0)


def _chosen(weights: Tensor, ranks: Tensor) -> Tensor:
    """A point (J, n) for each path, by its `weights` (J, K, n). Paths of neighbouring `ranks` choose far apart."""
    levels = (GOLDEN * ranks.double() + torch.rand_like(weights[0, 0])).frac_()
    return (weights.cumsum(1)[:, :-1] < levels[:, None]).sum(1)


def _lines(
    model: BoundModel, data: Sequence[Datum], theta: Tensor, size: int, kept: int, marginals: bool
) -> list[Tensor]:
    """What `run_lattices` returns, for one filter at each row."""
    scalar, steps = ScalarModel(model, Rows(theta)), [None, *data]
    stages: list[Stage] = []
    figures = []
    for datum in steps:
        stage, own = _step(scalar, datum, stages[-1] if stages else None, size)
        stages.append(stage)
        figures.append(own)
    increments, missed, undefined = torch.stack(figures, 2)
    smoothed, signs = stages[-1].log_weights.exp(), 1 - 2 * (torch.arange(size, device=theta.device) % 2).double()
    index = _chosen(smoothed.expand(kept, -1, -1), torch.arange(kept, device=theta.device)[:, None])
    states, gaps, laws = [], [], []
    for t in reversed(range(len(steps))):
        x, log_weights, law = stages.pop()
        if marginals and t:
            laws.append(torch.stack([model.natural(x[..., None], t)[..., 0], log_weights.exp(), smoothed]))
        states.append(model.natural(x.gather(0, index)[..., None].to(model.dtype), t))
        gap = signs @ smoothed  # the halves' likelihoods are the whole's times 1 +- gap
        ended = data[t - 1].ended if t else None
        gaps.append(gap if ended is None else gap.masked_fill(ended, 0.0))
        if t:
            back = _normalised(_pairs(steps[t], law, stages[-1].log_weights, x))
            smoothed = (back * smoothed[:, None]).sum(0)
            index = _chosen(back.gather(0, index[:, None].expand(-1, size, -1)), index.argsort(0).argsort(0))
    variances = torch.stack(gaps[::-1], 1).clamp(-MOST_GAP, MOST_GAP).atanh().square() / JUMP_RATE
    found = [torch.stack(states[::-1], 2).transpose(0, 1), increments.sum(1), variances.sum(1), missed.sum(1)]
    if marginals:
        increments[:, 1] += increments[:, 0]
        found += [increments[:, 1:], undefined[:, 1:], *torch.stack(laws[::-1]).permute(1, 3, 0, 2)]
    return found


def run_lattices(
    problem: Problem, data: Sequence[Datum], theta: Tensor, repeats: int, size: int, kept: int, marginals: bool = False
) -> list[Tensor]:
    """R = `repeats` independent filters of `size` points at each of n rows, and J = `kept` paths of each.

    Returns:
        The equally weighted paths (n, R, J, T + 1, m), and three figures (n, R). The first is the log of an unbiased
        likelihood. The second is its variance, from the gaps between the likelihoods through the even and through the
        odd points of each step. The third is the nats by which it may be too low without that variance showing it.
        With `marginals`, these are followed by the increments (n, R, T) of that log-likelihood; the shares
        (n, R, T) of the predictions that had no defined density; and the points (n, R, T, size) of steps 1 to T, their
        filtering weights and their smoothing weights.
    """
    owners = torch.arange(len(theta), device=theta.device).repeat_interleave(repeats)
    most = problem.rows((len(data) + 1) * (KEPT_NUMBERS * size + kept) + WORKING_NUMBERS * size * max(size, kept))
    parts = [
        _lines(problem.model, [datum.select(block) for datum in data], theta[block], size, kept, marginals)
        for block in owners.tensor_split(math.ceil(len(owners) / most))
    ]
    return [torch.cat(part).unflatten(0, (len(theta), repeats)) for part in zip(*parts, strict=True)]
