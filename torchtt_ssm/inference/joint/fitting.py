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
from ...transport.squared import log_weight
from ...tt.approximation import approximate
from ...tt.train import Train
from .bridges import choose_exponent, match_moments
from .resolution import Resolution
from .signed import Signed
from .target import SIGNED_SURPLUS, Target, cloud

DEFENSIVE = 1e-7
BRIDGE_DEFENSIVE = 1e-3  # keeps the bridge's map smooth where its train passes through zero


class Fit(NamedTuple):
    density: Density | Signed
    log_normalizer: float
    ess: float
    hellinger: float
    points: Tensor  # (N, d + m): with `weights` (N,), a quadrature rule for the posterior of (z, x_t)
    weights: Tensor


def train_of(density: Density | Signed) -> Train:
    return density.train if isinstance(density, Signed) else density.squared.train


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
            return self._plain(frame, None if start is None else train_of(start))
        assert not isinstance(start, Signed)
        preconditioner = self._tempered(_bridge_of(start)) if settings.preconditioner == "tempered" else frame
        density = self._squared(self.target, preconditioner, start, DEFENSIVE)
        uniform = Uniforms(self.target.probes, frame.mean.device, sobol=True).take(self.target.dim)
        points, log_proposal = density.inverse(uniform)
        log_weights = finite(self.target(points) - log_proposal.sum(1))
        figures = torch.stack([weights.log_mean(log_weights), weights.ess(log_weights), weights.hellinger(log_weights)])
        log_normalizer, ess, hellinger = figures.tolist()
        return Fit(density, log_normalizer, ess, hellinger, points[:, : self._kept], log_weights.softmax(0))

    @property
    def _kept(self) -> int:
        return self.target.dim - self.target.problem.model.state_dim

    def _sweeps(self, start: Train | None) -> int:
        """One sweep is enough from the fibres of a similar train."""
        warm = start is not None and start.bases == self.resolution.bases
        return self.target.problem.settings.sweeps or (1 if warm else 3)

    def _squared(self, target: Target, frame: Preconditioner, start: Density | None, defensive: float) -> Density:
        (bases, rank), sweeps = self.resolution, self._sweeps(None if start is None else train_of(start))
        like, tolerance = self.frame.mean, self.tolerance
        return fit_train(
            target, frame, bases, like, rank=rank, tolerance=tolerance, sweeps=sweeps, start=start, defensive=defensive
        )[0]

    def _tempered(self, start: Density | None) -> Preconditioner:
        """The map of the tempered bridge, and then a linear one that undoes the widening that tempering brings."""
        target, (mean, root) = self.target, (self.frame.mean, self.frame.root)
        exponents = target.problem.settings.exponents or (choose_exponent(target, self.frame),) * 3
        bridge, narrowing = replace(target, exponents=exponents), math.sqrt(sum(exponents) / 3)
        frame = match_moments(target, bridge, Linear(mean, root / narrowing))
        layer = Layer(self._squared(bridge, frame, start, BRIDGE_DEFENSIVE))

        def pushed_forward(u: Tensor) -> Tensor:
            x, log_slope = layer.color(u)
            return finite(target(x) - log_slope.sum(1))

        guess = Linear.diagonal(torch.zeros_like(mean), torch.full_like(mean, narrowing))
        return Composition(layer, match_moments(target, pushed_forward, guess))

    def _plain(self, frame: Linear, start: Train | None) -> Fit:
        target, (bases, rank), like = self.target, self.resolution, frame.mean
        points, log_design = spread(self.frame, SIGNED_SURPLUS * target.probes, target.dim, like, 1.1)
        log_exact = target(points) - log_design
        log_scale = weights.log_mean(log_exact)
        constant = Train(bases, tuple(basis.tables(like).integrals.view(1, -1, 1) for basis in bases))

        def ratio(u: Tensor) -> Tensor:
            x, log_slope = frame.color(u)
            log_size, sign = target.signed(x)
            return (sign * (log_size - log_slope.sum(1) - log_weight(constant, u) - log_scale).exp()).nan_to_num(
                0, 0, 0
            )

        train, log_factor, _ = approximate(
            ratio, bases, like, rank=rank, tolerance=self.tolerance, sweeps=self._sweeps(start), start=start
        )
        mass = train.integrate()[0]
        density = Signed(frame, Train(bases, (train.cores[0] / mass, *train.cores[1:])))
        exact, fitted = log_exact.softmax(0), (density.log_prob(points) - log_design).softmax(0)
        chi_squared = ((exact - fitted).square() / torch.maximum(fitted, exact / 20)).nansum()
        distance = (exact.sqrt() - fitted.sqrt()).norm() / math.sqrt(2)
        figures = torch.stack([log_scale.double() + log_factor + mass.log(), 1 / (1 + chi_squared), distance])
        log_normalizer, ess, hellinger = figures.tolist()
        return Fit(density, log_normalizer, ess, hellinger, *cloud(density, target.probes, self._kept, like))
