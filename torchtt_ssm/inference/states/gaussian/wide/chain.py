"""A linear Gaussian model that stands in for the steps of a series, by statistical linearisation.

Given a guess N(a_t, P_t) of where each state lies, and with d_t = x_t - a_t in unconstrained coordinates:

    d_t = offset + slope d_{t-1} + loading e_t + r_t,       e_t ~ N(0, I), r_t ~ N(0, residual)
    log g(y_t | x_t) = pull . d_t - d_t' precision d_t / 2 + constant

The first line is a regression over sigma points of the guess and of the transition's noise. The second, the step's
site, is a regression of the observation's log-density on the quadratics. Both only call the model. With the smoothing
marginals as the guess, this is posterior linearisation.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from .....models.calling.bound import BoundModel
from .....models.datum import Datum
from ...vector import Rows
from ..algebra import Gaussian, eigh, identity, jittered_root, lower_inverse, paired_points
from .prediction import Form, Prediction, predict

MOST_STATES = 24  # a site has m^2 / 2 coefficients, which beyond these cost more than a filter's particles
UNEXPLAINED = 0.25  # the ratio of a site's residual variance to its own, from which it is left out


class Site(NamedTuple):
    precision: Tensor  # (n, m, m)
    pull: Tensor  # (n, m, 1)
    error: Tensor  # (n,) from zero to one: about the share of the true law that a Gaussian would miss


class Link(NamedTuple):
    """One step at n rows, in float64. The slope of step 0 has no columns."""

    centre: Tensor  # (n, m, 1), which is a_t
    offset: Tensor  # (n, m, 1)
    slope: Tensor  # (n, m, m)
    loading: Tensor  # (n, m, q)
    residual: Tensor | None  # (n, m, m); None if the transition is linear Gaussian
    site: Site
    heteroscedasticity: Tensor | None = None  # as in `Prediction`


def is_continuous(model: BoundModel) -> bool:
    """Whether the model may be called between the values that its states take, with noise that can be chosen."""
    return {*model.kinds(0), *model.kinds(1)} <= {"noisy", "determined"}


def can_linearise(model: BoundModel) -> bool:
    return is_continuous(model) and model.state_dim <= MOST_STATES


def linearised(rows: Rows, previous: Gaussian | None, guess: Gaussian | None) -> Link:
    """The step of `rows`, about the guesses of x_{t-1} and of x_t, whose roots are lower triangular.

    Without a guess of x_t, the site is fitted about the prediction, and again about what that fit gives.
    """
    size, model = len(rows.theta), rows.model
    before = previous and Gaussian(previous.mean.expand(size, -1), previous.root.expand(size, -1, -1))
    prediction = predict(rows, before, Form.of(model) if previous else Form(0), sparing=True)
    slope = prediction.slope if previous is None else prediction.slope @ lower_inverse(previous.root)
    about = guess or prediction.law
    site = _site(rows, about)
    if guess is None and rows.observed:
        about = _conditioned(prediction, about.mean, site, model.dtype)
        site = _site(rows, about)
    centre = about.mean[..., None].expand(size, -1, -1)
    offset = prediction.law.mean[..., None] - centre
    return Link(centre, offset, slope, prediction.loading, prediction.residual, site, prediction.heteroscedasticity)


def _conditioned(prediction: Prediction, centre: Tensor, site: Site, dtype: torch.dtype) -> Gaussian:
    mean, root = prediction.law
    shrink = lower_inverse(torch.linalg.cholesky_ex(identity(root) + root.mT @ site.precision @ root)[0])
    half = root @ shrink.mT
    covariance = half @ half.mT
    mean = mean + (covariance @ (site.pull - site.precision @ (mean - centre)[..., None]))[..., 0]
    return Gaussian(mean, jittered_root(covariance, mean, dtype))


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _design(dim: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Points z (P, m), and the matrices that take values (n, P) to h, to H and to the residuals of h z - z' H z / 2."""
    first, second = torch.triu_indices(dim, dim, device=device)
    z = paired_points(3 * len(first) // 2 + 5, dim, device)
    features = torch.cat([z, z[:, first] * z[:, second], torch.ones_like(z[:, :1])], 1)
    solution = torch.linalg.solve_ex(features.T @ features, features.T)[0].T
    bends = z.new_zeros(len(z), dim, dim)
    bends[:, first, second] = -solution[:, dim:-1]
    return z, solution[:, :dim], (bends + bends.mT).flatten(1), identity(z.T) - solution @ features.T


def _site(rows: Rows, about: Gaussian) -> Site:
    """The quadratic is made concave, and flattened as if its residual were more noise in the observation.

    For a normal observation whose linearisation adds w times its variance, the residual has the variance
    r^2 = w (tr H + w / 2). A quadratic that explains little, as between two modes, says nothing of where to go.
    """
    size, dim = len(rows.theta), about.mean.shape[1]
    if not rows.observed:
        return Site(*(about.mean.new_zeros(size, *shape) for shape in ((dim, dim), (dim, 1), ())))
    z, to_pull, to_bend, to_residuals = _design(dim, about.mean.device)
    values = rows.log_likelihood(rows.natural(about.at(z)).expand(size, -1, -1))
    usable = values.sum(1).abs() < 1e100
    values = (values - values[:, :1]).where(usable[:, None], 0.0)
    pull, bend = values @ to_pull, _concave((values @ to_bend).view(size, dim, dim))
    left = (values @ to_residuals).square().sum(1) / (len(z) - dim * (dim + 3) // 2 - 1)
    explained, trace = pull.square().sum(1) + bend.square().sum((1, 2)) / 2, bend.diagonal(dim1=1, dim2=2).sum(1)
    added = (trace.square() + 2 * left).sqrt() - trace
    power = ((1 - left / (UNEXPLAINED * explained + 1e-300)).clamp_min(0) / (1 + added))[:, None, None]
    whiten = lower_inverse(about.root)
    return Site(power * (whiten.mT @ bend @ whiten), power * (whiten.mT @ pull[..., None]), added / (4 + added))


def _concave(bend: Tensor) -> Tensor:
    """Without its negative eigenvalues. They are looked for only if a row has any that rounding does not explain."""
    if not bool(torch.linalg.cholesky_ex(bend + 1e-3 * identity(bend))[1].any()):
        return bend
    values, axes = eigh(bend)
    return (axes * values.clamp_min(0)[:, None]) @ axes.mT


def about_guesses(rows: Rows, data: Sequence[Datum | None], guesses: Sequence[Gaussian | None]) -> list[Link]:
    """The steps `data`, of which step 0 is None. The `guesses` begin one step earlier."""
    return [linearised(rows.at(datum), guesses[k], guesses[k + 1]) for k, datum in enumerate(data)]
