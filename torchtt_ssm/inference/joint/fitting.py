"""One step's train at a given resolution, by Algorithm 1, 2 or 5, and its measured error."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...models.bound import finite
from ...transport import weights
from ...transport.composition import Composition
from ...transport.density import Density, Layer
from ...transport.fitting import fit_train, spread
from ...transport.points import Uniforms
from ...transport.preconditioners import Linear, Preconditioner
from ...transport.squared import DEFENSIVE, SquaredTrain, log_weight
from ...tt.approximation import approximate
from ...tt.train import Train
from ..states.problem import InferenceError
from .bridges import MATCHING_WIDTH, choose_exponent, match_moments, straighten
from .resolution import Resolution
from .signed import Signed, integrate
from .target import Target, cloud

DEFENCE = 0.5  # the defensive term's share of the squared Hellinger distance
PLAIN_WIDTH = 1.15  # of a plain train's frame
BRIDGE_DEFENSIVE = 0.05  # keeps the bridge's map smooth where its train passes through zero
COLD_SWEEPS = 3  # from random fibres, a cross needs about this many to settle
CHECKING_WIDTH = 1.5  # of the points that check a plain train, whose errors lie in its tails
LARGEST_RATIO = 20  # a plain train counts as at least the target over this, so that its holes weigh finitely


class Fit(NamedTuple):
    density: Density | Signed
    log_normalizer: float
    ess: float
    hellinger: float
    points: Tensor  # (N, d + m): with `weights` (N,), a quadrature rule for the posterior of (z, x_t)
    weights: Tensor


def train_of(density: Density | Signed) -> Train:
    return density.train if isinstance(density, Signed) else density.squared.train


def _defended(density: Density, defensive: float) -> Density:
    return replace(density, squared=replace(density.squared, defensive=defensive))


def _bridge_of(density: Density | None) -> Density | None:
    layers = None if density is None else density.preconditioner
    return layers.outer.density if isinstance(layers, Composition) and isinstance(layers.outer, Layer) else None


@dataclass(frozen=True, eq=False)
class Fitter:
    """`frame` is the target's Gaussian bridge, and `tolerance` the relative L2 error that suffices."""

    target: Target
    frame: Linear
    resolution: Resolution
    tolerance: float

    def __call__(self, start: Density | Signed | None) -> Fit:
        """`start` is the fit to a similar target."""
        settings, frame = self.target.problem.settings, self.frame
        if settings.preconditioner == "none":
            frame = Linear.diagonal(frame.mean, frame.root.norm(dim=1))
        if settings.algorithm == "basic":
            return self._plain(Linear(frame.mean, PLAIN_WIDTH * frame.root), None if start is None else train_of(start))
        assert not isinstance(start, Signed)
        density = self._tempered(start) if settings.preconditioner == "tempered" else self._squared(frame, start)
        uniform = Uniforms(self.target.probes, frame.mean.device, sobol=True).take(self.target.dim)
        points, log_proposal = density.inverse(uniform)
        log_weights = finite(self.target(points) - log_proposal.sum(1))
        figures = torch.stack([weights.log_mean(log_weights), weights.ess(log_weights), weights.hellinger(log_weights)])
        log_normalizer, ess, hellinger = figures.tolist()
        # As in the paper, the defensive term follows the error: it fills the holes where a poor train crosses zero.
        density = _defended(density, max(DEFENCE * hellinger**2, DEFENSIVE))
        return Fit(density, log_normalizer, ess, hellinger, points[:, : self._kept], log_weights.softmax(0))

    @property
    def _kept(self) -> int:
        return self.target.dim - self.target.problem.model.state_dim

    def _sweeps(self, start: Train | None) -> int:
        """One sweep is enough from the fibres of a similar train."""
        warm = start is not None and start.bases == self.resolution.bases
        return self.target.problem.settings.sweeps or (1 if warm else COLD_SWEEPS)

    def _squared(self, frame: Preconditioner, start: Density | None) -> Density:
        (bases, rank), sweeps = self.resolution, self._sweeps(None if start is None else train_of(start))
        like, tolerance = self.frame.mean, self.tolerance
        return fit_train(self.target, frame, bases, like, rank=rank, tolerance=tolerance, sweeps=sweeps, start=start)

    def _tempered(self, start: Density | None) -> Density:
        """A train behind the map of the tempered bridge and a linear one that undoes the widening by tempering."""
        target, mean = self.target, self.frame.mean
        exponents = target.problem.settings.exponents or (choose_exponent(target, self.frame),) * 3
        bridge, narrowing = replace(target, exponents=exponents), math.sqrt(sum(exponents) / 3)
        frame = straighten(bridge, match_moments(bridge, bridge, Linear(mean, self.frame.root / narrowing)))
        layer = Layer(_defended(replace(self, target=bridge)._squared(frame, _bridge_of(start)), BRIDGE_DEFENSIVE))

        def pushed_forward(u: Tensor) -> Tensor:
            x, log_slope = layer.color(u)
            return finite(target(x) - log_slope.sum(1))

        guess = Linear.diagonal(torch.zeros_like(mean), torch.full_like(mean, narrowing))
        return self._pruned(self._squared(Composition(layer, match_moments(target, pushed_forward, guess)), start))

    def _pruned(self, density: Density) -> Density:
        """The rounding that is nearest to the target. What a bridge leaves is rough, and a cross fits its noise."""
        like, train = self.frame.mean, density.squared.train
        standard = Linear.diagonal(torch.zeros_like(like), torch.ones_like(like))
        u, log_design = spread(standard, 2 * self.target.probes, self.target.dim, like, MATCHING_WIDTH)
        x, log_slope = density.preconditioner.color(u)
        exact = finite(self.target(x) - log_slope.sum(1) - log_design).softmax(0).sqrt()
        ranks = [2**k for k in range((max(train.ranks) - 1).bit_length())]
        options = [density.squared, *(SquaredTrain.normalize(train.round(rank)) for rank in ranks)]
        affinity = torch.stack([(option.log_prob(u) - log_design).softmax(0).sqrt() @ exact for option in options])
        return replace(density, squared=options[int(affinity.argmax())])

    def _plain(self, frame: Linear, start: Train | None) -> Fit:
        target, (bases, rank), like = self.target, self.resolution, frame.mean
        points, log_design = spread(self.frame, 2 * target.probes, target.dim, like, CHECKING_WIDTH)
        log_exact = target(points) - log_design
        log_scale = weights.log_mean(log_exact)
        constant = Train(bases, tuple(basis.tables(like).integrals.view(1, -1, 1) for basis in bases))

        def ratio(u: Tensor) -> Tensor:
            x, log_slope = frame.color(u)
            log_size, sign = target.signed(x)
            return (sign * (log_size - log_slope.sum(1) - log_weight(constant, u) / 2 - log_scale).exp()).nan_to_num(
                0, 0, 0
            )

        train, log_factor, _ = approximate(
            ratio, bases, like, rank=rank, tolerance=self.tolerance, sweeps=self._sweeps(start), start=start
        )
        mass = integrate(train, 0)[0]
        if bool(mass < 0):
            raise InferenceError(
                f"step {target.t}: the plain train's integral is negative; raise rank, or use algorithm 'squared'"
            )
        density = Signed(frame, Train(bases, (train.cores[0] / mass, *train.cores[1:])))
        exact, fitted = log_exact.softmax(0), (density.log_prob(points) - log_design).softmax(0)
        chi_squared = ((exact - fitted).square() / torch.maximum(fitted, exact / LARGEST_RATIO)).nansum()
        distance = (exact.sqrt() - fitted.sqrt()).norm() / math.sqrt(2)
        figures = torch.stack([log_scale.double() + log_factor + mass.log(), 1 / (1 + chi_squared), distance])
        log_normalizer, ess, hellinger = figures.tolist()
        return Fit(density, log_normalizer, ess, hellinger, *cloud(density, target.probes, self._kept, like))
