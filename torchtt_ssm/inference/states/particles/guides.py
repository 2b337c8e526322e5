"""Where the twists come from. A guide makes them for a pass, and learns a better guide from that pass's lines.

Ancestral lines are draws of the smoothing law. Those of all rows of one series are pooled, so that a few particles at
each row together show where the states lie, in every mode that any row has found.

    `Marginals`  holds a Gaussian for each x_t given all data. The model is linearised about these at each row.
    `Ratios`     serves where that cannot be done, as with whole numbers, simulators and integrated coordinates. The
                 later data's likelihood is the smoothing law over the filtering law, and one twist serves all rows.
    `Filtered`   linearises about the Gaussian filter. It needs no earlier pass, and takes a state of any width.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ....models.calling.bound import BoundModel, finite
from ..gaussian.algebra import Gaussian, identity, jittered_root, lower_inverse, weighted_moments
from ..gaussian.wide.chain import about_guesses, can_linearise, is_continuous
from ..gaussian.wide.subspaces import about_filter
from ..vector import Rows
from .loop import Pass, Steps, untwisted
from .moving import counted, normalised
from .twist import Quadratic, Tilt, Twist, backward

# Of a ratio: the least share of the filter's variance that the lines are taken to have, and its exponent. Too sharp a
# twist does more harm than too flat a one.
NARROWEST, TRUST = 0.25, 0.8


def first_guide(model: BoundModel, linear: tuple[int, ...]) -> "Guide":
    if linear or not is_continuous(model):
        return Ratios(linear)
    return Marginals() if can_linearise(model) else Filtered()


@dataclass(frozen=True, eq=False)
class Marginals:
    """For L consecutive steps from `first` on, in unconstrained coordinates.

    There is one Gaussian for all rows of a series (G = 1), or one for each row if their series differ (G = n).
    """

    first: int = 0
    mean: Tensor | None = None  # (L, G, m)
    root: Tensor | None = None  # (L, G, m, m), lower triangular

    @property
    def end(self) -> int:
        """The first step without a guess."""
        return self.first + (0 if self.mean is None else len(self.mean))

    def _guess(self, t: int, block: slice) -> Gaussian | None:
        if self.mean is None or self.root is None or not self.first <= t < self.end:
            return None
        own = block if self.mean.shape[1] > 1 else slice(None)
        return Gaussian(self.mean[t - self.first, own], self.root[t - self.first, own])

    def twists(self, rows: Rows, steps: Steps, block: slice, filtering: bool = False) -> Sequence[Twist]:
        start = rows.at(steps[0]).t
        guesses = [self._guess(t, block) for t in range(start - 1, start + len(steps))]
        return backward(about_guesses(rows, steps, guesses), guesses[0] and guesses[0].mean[..., None], filtering)

    def watch(self, rows: Rows, x: Tensor, before: Tensor, after: Tensor) -> Tensor:
        """The log variance (n, m) of some particles, whatever their weights. It is that of a normal law with their
        median gap, since a flow may have thrown a few very far.
        """
        some = _free(rows, x[:, :: max(x.shape[1] // 16, 1)])
        return some.diff(dim=2).abs_().median(2).values.clamp_min_(1e-30).log_().mul_(2)

    def learned(self, model: BoundModel, found: Pass, weights: Tensor | None) -> "Marginals":
        """`weights` (n,) pool the rows; without them each row learns alone.

        Few effective filters give a singular covariance, so it is padded by the particles' variance over their number.
        """
        start, (lines, shares) = found.last.t + 1 - found.lines.shape[3], _lines(model, found, weights)
        mean, covariance = (part.unflatten(0, lines.shape[:2]) for part in _moments(lines, shares))
        spread = found.seen.transpose(0, 1) if weights is None else torch.tensordot(weights, found.seen, 1)[:, None]
        padding = spread.exp() * shares.unflatten(1, (-1, found.lines.shape[2])).sum(2).square().sum(1)[:, None]
        covariance = covariance + padding.diag_embed()
        root = jittered_root(covariance.flatten(0, 1), mean.flatten(0, 1), model.dtype).view_as(covariance)
        if self.mean is None or self.root is None or start <= self.first:
            return Marginals(start, mean, root)
        kept = start - self.first
        return Marginals(self.first, torch.cat([self.mean[:kept], mean]), torch.cat([self.root[:kept], root]))

    def since(self, t: int) -> "Marginals":
        if self.mean is None or self.root is None or t <= self.first:
            return self
        return Marginals(t, self.mean[t - self.first :], self.root[t - self.first :])


@dataclass(frozen=True, eq=False)
class Ratios:
    """For the steps from 0 on, as far as the last whole pass went. Later steps are not twisted.

    The ratios ignore the integrated coordinates, since the later data's likelihood is far from Gaussian in a Kalman
    filter's mean. Beside such coordinates, the others' noise is tilted by smoothing over predictive marginals.
    """

    linear: tuple[int, ...] = ()
    foresight: Quadratic | None = None  # with a leading axis of the steps, as has `tilt`
    tilt: Tilt | None = None

    def twists(self, rows: Rows, steps: Steps, block: slice) -> Sequence[Twist]:
        return [self._twist(rows.at(datum).t) for datum in steps]

    def _twist(self, t: int) -> Twist:
        if self.foresight is None or t >= len(self.foresight.centre):
            return Twist()
        foresight = Quadratic(*(part[t - 1 : t] for part in self.foresight)) if t else None
        return Twist(foresight, self.tilt and Tilt(self.tilt.pull[t], self.tilt.bend[t]))

    def watch(self, rows: Rows, x: Tensor, before: Tensor, after: Tensor) -> Tensor:
        """The first two moments (n, 2, m, m + 1) of the predictive and of the filtering law; none of a vast state."""
        if rows.model.vast:
            return before[:, :0, 0]
        free = _free(rows, x)
        weights = normalised(torch.stack([before.flatten(1), finite(after.flatten(1))], 1))
        weighed = (weights[:, :, None] * free[:, None]).flatten(1, 2)
        return torch.cat([weighed.sum(2, keepdim=True), weighed @ free.mT], 2).unflatten(1, (2, -1))

    def learned(self, model: BoundModel, found: Pass, weights: Tensor | None) -> "Ratios":
        if weights is None or model.vast or found.lines.shape[3] <= found.last.t:  # it takes a whole pass of one series
            return self
        smoothed, spread = _moments(*_lines(model, found, weights))
        pooled = torch.tensordot(weights, found.seen, 1)
        means = pooled[..., 0]
        covariances = pooled[..., 1:] - means[..., None] * means[..., None, :]
        foresight = self._ratio(means[:, 1], covariances[:, 1], smoothed, spread)
        if not self.linear:
            return Ratios((), foresight)
        variance = covariances[:, 0].diagonal(dim1=1, dim2=2)
        sharp = 1 / spread.diagonal(dim1=1, dim2=2).clamp(NARROWEST * variance, variance)
        figures = smoothed * sharp - means[:, 0] / variance, sharp - 1 / variance
        return Ratios(self.linear, foresight, Tilt(*(TRUST * torch.stack(figures)).nan_to_num(0.0, 0.0, 0.0)))

    def _ratio(self, centre: Tensor, covariance: Tensor, smoothed: Tensor, spread: Tensor) -> Quadratic:
        """It is taken to be flat where the lines spread wider than the particles, or where these do not vary."""
        kept = identity(centre)[[j for j in range(centre.shape[1]) if j not in self.linear]]
        covariance = kept @ covariance @ kept.T
        covariance = covariance + (1e-4 * covariance.diagonal(dim1=1, dim2=2)).diag_embed()
        whiten = lower_inverse(jittered_root(covariance, centre @ kept.T, torch.float32)) @ kept
        shift = (whiten @ (smoothed - centre)[..., None]).nan_to_num_(0.0, 0.0, 0.0)
        lacking = (whiten @ kept.T) @ (covariance - kept @ spread @ kept.T) @ (whiten @ kept.T).mT
        lacking, axes = torch.linalg.eigh(lacking.nan_to_num_(0.0, 0.0, 0.0))
        sharp = (axes / (1 - lacking).clamp(NARROWEST, 1)[:, None]) @ axes.mT
        precision = whiten.mT @ (sharp - identity(sharp)) @ whiten
        return Quadratic(centre[..., None], TRUST * whiten.mT @ sharp @ shift, TRUST * precision)


@dataclass(frozen=True, eq=False)
class Filtered:
    """For passes from step 0 on. Others are not twisted."""

    def twists(self, rows: Rows, steps: Steps, block: slice, filtering: bool = False) -> Sequence[Twist]:
        if steps[0] is not None:
            return untwisted(rows, steps, block)
        links, subspaces = about_filter(rows, steps)
        pairs = zip(backward(links, None, filtering), [subspaces[0], *subspaces], subspaces, strict=False)
        return [twist.lifted(before, now) for twist, before, now in pairs]

    def watch(self, rows: Rows, x: Tensor, before: Tensor, after: Tensor) -> Tensor:
        return Marginals().watch(rows, x, before, after)

    def learned(self, model: BoundModel, found: Pass, weights: Tensor | None) -> "Guide":
        return Marginals().learned(model, found, weights) if weights is not None and can_linearise(model) else self


Guide = Marginals | Ratios | Filtered


def _free(rows: Rows, x: Tensor) -> Tensor:
    return rows.unconstrained(x).nan_to_num(0.0, 0.0, 0.0).clamp_(-1e100, 1e100)


def _lines(model: BoundModel, found: Pass, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """The unconstrained lines (L, G, N, m) of each group, and their weights (G, N)."""
    lines = found.lines.permute(3, 0, 1, 2, 4)
    first = int(found.last.t + 1 == len(lines))  # whether they begin with x_0, whose bounds may differ
    parts = (model.states(t).unconstrain(part.flatten(0, -2)) for t, part in enumerate(lines.tensor_split([first])))
    free = torch.cat(list(parts)).double().nan_to_num_(0.0, 0.0, 0.0).clamp_(-1e100, 1e100)
    shares = counted(found.last.log_likelihoods).repeat_interleave(lines.shape[3], 1) / lines.shape[3]
    shares = shares if weights is None else (weights[:, None] * shares).view(1, -1)
    return free.view(len(lines), *shares.shape, -1), shares


def _moments(lines: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """The mean (L G, m) and the covariance (L G, m, m)."""
    return weighted_moments(lines.flatten(0, 1), shares.repeat(len(lines), 1))
