"""The twist of a particle filter: what a Gaussian approximation knows of the observations that are still to come.

Let psi_t(x_t) stand for p(y_t, y_{t+1}, ... | x_t). The twisted filter of Guarniero, Johansen and Lee (2017) draws x_t
in proportion to f(x_t | x_{t-1}) psi_t(x_t), and resamples x_{t-1} by its weight times the integral of that product.
If psi is exact, all weights are equal. Whatever it is, the likelihood stays unbiased.

Here log psi_t is a quadratic, from the backward information filter of a linear Gaussian model. Alone, it would lose
whatever that model has wrong, such as another mode or a curved tail, and the weights would not show the loss. So a
constant is added to it, as they propose. The particles that the constant keeps are defended, by a proposal that looks
no further than the next observation. Some ignore even this, as do all that it would pull implausibly far. If the data
need a large step of the noise, it is as wide as that step, so that it also reaches other places that lie as far out.

The particles of a row share one normal proposal for their noise. That fails where the noise's size depends on the state
and the twist is sharp, as the same noise then hits the twist from one particle and misses it from another. Each
particle then has its own (Doucet, Godsill and Andrieu, 2000), which costs several times as much.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ....numerics.blocks import block_size
from ..gaussian.algebra import identity, lower_inverse, root_or
from ..gaussian.wide.chain import Link
from ..gaussian.wide.subspaces import Subspace

MOST_DEFENCE = 0.5  # so distrust of a good site costs at most half of the particles
BLIND = 0.25  # the share of the defended particles that never look at the observation, which bounds the weights
DISTRUST = 0.05  # the error of a site from which the defensive proposal ignores it
FAR = 2.0  # sds beyond the typical length of the noise, from which a pull is implausible
WIDEST = 8.0  # times the noise, of the defensive proposal
MOST_MISS = 0.03  # the mean squared sds by which a shared proposal may miss. In the state's tails it misses by more
MOST_LEAN = 3.0  # sds of a step's noise; a particle that a tilt would push further is lost anyway


class Quadratic(NamedTuple):
    """pull . d - d' precision d / 2, with d = x - centre, in unconstrained coordinates. One row may stand for all."""

    centre: Tensor  # (n, m, 1)
    pull: Tensor  # (n, m, 1)
    precision: Tensor  # (n, m, m)

    def at(self, x: Tensor) -> Tensor:
        """(n, P), at states (n, m, P)."""
        gap = x - self.centre
        return torch.add(self.pull, self.precision @ gap, alpha=-0.5).mul_(gap).sum(1).nan_to_num_(0.0, 0.0, 0.0)


class Proposal(NamedTuple):
    """A mixture of three normal laws for a step's noise e: the twisted one, the defensive one and the blind one.

    The first two follow each other along axis 1. Under each, sharpness e - offset - gain x is standard normal, where x
    is the state that no noise would give.
    """

    offset: Tensor  # (n, 2 q, 1)
    gain: Tensor  # (n, 2 q, m)
    sharpness: Tensor  # (n, 2 q, q), of two upper triangular matrices
    spread: Tensor  # (n, 2 q, q), of their inverses
    log_volume: Tensor  # (n, 2, 1) the logs of their determinants
    width: Tensor  # (n, 1) the sd of the blind law, which ignores the observation
    defence: Tensor  # (n, 1) or (n, P): the chance of the last two laws, at least the site's measured error

    def draw(self, calm: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """The noise (n, q, P) for the states `calm` (n, m, P) and standard normal `z`, and the log (n, P) of the
        standard normal density over that of the mixture.
        """
        means = torch.baddbmm(self.offset, self.gain, calm).nan_to_num_(0.0, 0.0, 0.0)
        level = torch.rand_like(calm[:, 0], dtype=torch.float32)
        (twisted_mean, defensive_mean), dim = means.chunk(2, 1), z.shape[1]
        pulled = (self.spread.chunk(2, 1)[1] @ defensive_mean).square_().sum(1)
        blindness = self.defence.where(pulled > (self.width * (dim**0.5 + FAR)).square(), BLIND * self.defence)
        defended, blind = (level < self.defence)[:, None], (level < blindness)[:, None]
        twisted, defensive = (self.spread @ defensive_mean.where(defended, twisted_mean).add_(z)).chunk(2, 1)
        noise = (z * self.width[..., None]).where(blind, defensive.where(defended, twisted))

        squares = means.baddbmm_(self.sharpness, noise, beta=-1).square_().unflatten(1, (2, -1)).sum(2)
        log_twisted, log_defensive = torch.add(self.log_volume, squares, alpha=-0.5).unbind(1)
        standard = noise.square().sum(1).div_(-2)
        log_blind = standard / self.width.square() - dim * self.width.log()
        seeing = torch.logaddexp(
            log_twisted + (-self.defence).log1p(), log_defensive + (self.defence - blindness).log()
        )
        return noise, standard.sub_(torch.logaddexp(seeing, log_blind + blindness.log()))


class Aim(NamedTuple):
    """What a `Proposal` is made from: log psi_t for the twisted law, and the part of it that the defensive law sees."""

    twisted: Quadratic
    defensive: Quadratic
    loading: Tensor  # (n, m, q) what a unit of each noise adds to the state
    width: Tensor  # (n, 1), and the next as in `Proposal`
    defence: Tensor

    def proposal(self, twisted: "_Law | None" = None) -> Proposal:
        """The `twisted` law may be known already."""
        twisted = twisted or _conditioned(self.loading, self.twisted)
        defensive = _conditioned(self.loading, self.defensive, self.width)
        offset, gain, sharpness, spread, volume = (torch.cat(two, 1) for two in zip(twisted, defensive, strict=True))
        return Proposal(offset - gain @ self.twisted.centre, gain, sharpness, spread, volume, self.width, self.defence)

    def draw(self, calm: Tensor, z: Tensor, loadings: Tensor) -> tuple[Tensor, Tensor]:
        """As `Proposal.draw`, where each particle has its own of the `loadings` (n, P, m, q)."""
        size, dim, count = calm.shape
        owners = torch.arange(size, device=calm.device).repeat_interleave(count)
        fields = owners, *(part.flatten(0, 1) for part in (self.defence.expand(size, count), calm.mT, z.mT, loadings))
        found, most = [], block_size(calm.device) // (2 * dim**2)  # a `Proposal` holds two matrices in each array
        for rows, defence, state, normal, loading in zip(*(part.split(most) for part in fields), strict=True):
            twisted, defensive = (Quadratic(*(part[rows] for part in whole)) for whole in self[:2])
            own = Aim(twisted, defensive, loading, self.width[rows], defence[:, None])
            found.append(own.proposal().draw(state[..., None], normal[..., None]))
        noise, log_ratio = map(torch.cat, zip(*found, strict=True))
        return noise.view(size, count, -1).mT, log_ratio.view(size, count)


class Tilt(NamedTuple):
    """For each coordinate x alone, log psi_t = pull x - bend x^2 / 2. Both are (m,).

    A defended particle has its noise widened by as much as the others have theirs moved.
    """

    pull: Tensor
    bend: Tensor
    defence: Tensor | None = None  # (n, P) the chance of that, which the loop sets

    def lean(self, j: int, loc: Tensor, scale: Tensor) -> Tensor:
        """By how many sds that moves the mean of a normal law of coordinate j. The law keeps its width."""
        slope = torch.addcmul(self.pull[j], loc, self.bend[j], value=-1).mul_(scale)
        return slope.div_(scale.square().mul_(self.bend[j]).add_(1)).nan_to_num_(0.0).clamp_(-MOST_LEAN, MOST_LEAN)


class Twist(NamedTuple):
    """Of step t. Without either part, that is done as in a bootstrap filter."""

    foresight: Quadratic | None = None  # log p(y_t, y_{t+1}, ... | x_{t-1}), for the resampling
    proposal: Proposal | Aim | Tilt | None = None
    glimpse: Quadratic | None = None  # log p(y_t | x_{t-1}), by which the defended particles are resampled
    subspace: Subspace | None = None  # of x_{t-1}, if both quadratics are in its coordinates

    def rows(self, rows: Tensor) -> "Twist":
        """For some of the rows, if each has a twist of its own."""

        def taken(part: Any) -> Any:
            return part.index_select(0, rows) if isinstance(part, Tensor) else part and type(part)(*map(taken, part))

        return taken(self)

    def lifted(self, before: Subspace, now: Subspace) -> "Twist":
        """For the states themselves, if this twist is for their coordinates in the subspaces of steps t - 1 and t."""
        assert isinstance(self.proposal, Proposal)
        gain = self.proposal.gain @ now.whitening
        proposal = self.proposal._replace(offset=self.proposal.offset - gain @ now.centre, gain=gain)
        return self._replace(proposal=proposal, subspace=before)


def backward(links: Sequence[Link], centre: Tensor | None, filtering: bool = False) -> list[Twist]:
    """The twists of consecutive steps. `centre` (n, m, 1) is that of the step before them, if there is one.

    A pass that is also `filtering`, and so wants the law of each x_t given the data up to it, gets glimpses.
    """
    twists, later = list[Twist](), None
    for link, before in zip(reversed(links), reversed([centre, *(link.centre for link in links[:-1])]), strict=True):
        precision, pull, error = link.site
        if later is not None:
            precision, pull = precision + later.precision, pull + later.pull
        ahead = Quadratic(link.centre, pull, precision)
        twisted, later = _conditioned(link.loading, ahead), None
        needed = twisted.spread @ torch.baddbmm(twisted.offset, twisted.gain, link.offset)  # at the guess of x_{t-1}
        width = _tidy(needed.square().mean(1, keepdim=True)).clamp(1, WIDEST**2).sqrt_()
        trust = (1 - error / DISTRUST).clamp_min(0)[:, None, None]
        near = Quadratic(link.centre, trust * link.site.pull, trust * link.site.precision)
        aim = Aim(ahead, near, link.loading, width[:, 0], error.clamp_max(MOST_DEFENCE)[:, None])
        proposal = aim if _misses(link, twisted) else aim.proposal(twisted)
        glimpse = None
        if before is not None:
            later = _integrated(link, ahead, twisted, before)
            glimpse = _integrated(link, near, _conditioned(link.loading, near), before) if filtering else None
        twists.append(Twist(later, proposal, glimpse))
    return twists[::-1]


def _integrated(link: Link, quadratic: Quadratic, law: "_Law", before: Tensor) -> Quadratic:
    """The log of the mean of exp(quadratic) over a step, as a quadratic about the centre `before`.

    With the quadratic g . d - d' G d / 2 and the loading B, the noise's `law` has the precision I + B' G B. Integrating
    it out, and then the residual, leaves a quadratic in the mean of d_t, which is offset + slope d_{t-1}.
    """
    precision = quadratic.precision.baddbmm(law.gain.mT, law.gain, alpha=-1)
    pull = quadratic.pull.baddbmm(law.gain.mT, law.offset)
    if link.residual is not None:
        blur = identity(precision) + precision @ link.residual
        both = torch.linalg.solve_ex(blur, torch.cat([precision, pull], 2))[0]
        precision, pull = both[..., :-1], both[..., -1:]
    bend = link.slope.mT @ precision @ link.slope
    return Quadratic(before, _tidy(link.slope.mT @ (pull - precision @ link.offset)), _tidy(bend + bend.mT) / 2)


class _Law(NamedTuple):
    """One of the two laws of a `Proposal`, with d_t in place of the state."""

    offset: Tensor
    gain: Tensor
    sharpness: Tensor
    spread: Tensor
    log_volume: Tensor


def _misses(link: Link, shared: _Law) -> bool:
    """Whether one law for the noise of all particles would take them too far from where they are meant to go."""
    if link.heteroscedasticity is None:
        return False
    squares = _tidy((shared.gain @ link.heteroscedasticity).mul_(shared.gain).sum((1, 2)))
    return bool(squares.clamp_max_(1).mean() > MOST_MISS)


def _conditioned(loading: Tensor, quadratic: Quadratic, width: Tensor | None = None) -> _Law:
    """The noise's law, widened by `width` (n, 1), times the exponential of this quadratic in d_t."""
    weighed, unit = loading.mT @ quadratic.precision, identity(loading)
    root = root_or((unit if width is None else unit / width[..., None] ** 2) + weighed @ loading, unit)
    inverse, log_volume = lower_inverse(root), root.diagonal(dim1=1, dim2=2).log().sum(1)[:, None, None]
    offset = _tidy(inverse @ (loading.mT @ quadratic.pull))
    return _Law(offset, _tidy(-inverse @ weighed), root.mT, inverse.mT, log_volume)


def _tidy(coefficients: Tensor) -> Tensor:
    """A row at which the approximation has failed is not twisted."""
    return coefficients.nan_to_num_(0.0, 0.0, 0.0)
