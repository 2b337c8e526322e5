"""A sigma-point Kalman filter that autograd can differentiate twice.

The filter in `inference/states/gaussian/wide/` adapts its points to the data and works in place, so it has no smooth
derivative. This one has fixed points, and so its likelihood is a smooth function of the parameters and the weights.

A state is N(mean, root root') in unconstrained coordinates. A step pushes sigma points of the last state and of the
noise through the transition, and takes their moments. Write the predicted state as mean + root v, for standard normal
v. Sigma points of v give the observation's mean mu, its covariance S = L L', and A = Cov(y, v). With G = L^-1 A, the
Kalman update is

    v | y ~ N(G' L^-1 (y - mu), I - G' G).

If the observation is not normal, or its variance depends on the state, that law only places the points of a quadrature
with the true density, whose moments take its place (assumed-density filtering).
See Särkkä and Svensson (2023), Bayesian Filtering and Smoothing, ch. 8.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch import distributions as dist

from ...inference.states.gaussian.algebra import Gaussian, identity, lower_inverse, paired_points, weighted_moments
from ...inference.states.gaussian.wide.prediction import LEAST_PAIRS, SPARE_PAIRS
from ...inference.states.vector import Rows
from ...models.calling.bound import BoundModel
from ...models.contract import ModelError
from ...models.datum import Datum
from ...models.distributions import laws, noise, normals

QUADRATURE_PAIRS, QUADRATURE_ROUNDS = 48, 2
JITTER = 1e-9  # of each variance, so that a state without noise in some direction still has a smooth root


class Filtered(NamedTuple):
    """The T steps of W series. Cells without an observation are zero.

    Attributes:
        log_scores: (T, W), log p(y_t | y_1..y_{t-1}).
        moments: (T, W, n + n^2), L^-1 mu beside L^-1 S L^-T / sqrt(2), where L counts as a constant. If J is their
            Jacobian, J'J is the Fisher information of the laws N(mu, S).
        normal: Whether every observation is normal given the state, with a variance that does not depend on it.
        last: Each series' last state.
    """

    log_scores: Tensor
    moments: Tensor
    normal: bool
    last: Gaussian


def run_filter(model: BoundModel, data: Sequence[Datum], theta: Tensor) -> Filtered:
    """Filter the steps of a cohort, with a row of `theta` for each of its series."""
    rows, scores, moments, normal = Rows(model, theta), [], [], True
    state = _predicted(rows, None)
    for datum in data:
        rows = rows.at(datum)
        found, score, whitened, is_normal = _updated(rows, _predicted(rows, state))
        state = found if datum.ended is None else _chosen(datum.ended, state, found)
        scores.append(score)
        moments.append(whitened)
        normal = normal and is_normal
    return Filtered(torch.stack(scores), torch.stack(moments), normal, state)


def _sigma_points(dim: int, device: torch.device) -> Tensor:
    return paired_points(max(dim + SPARE_PAIRS, LEAST_PAIRS), dim, device)


def _at(law: Gaussian, v: Tensor) -> Tensor:
    return law.mean[:, None] + v @ law.root.mT


def _chosen(rows: Tensor, one: Gaussian, other: Gaussian) -> Gaussian:
    return Gaussian(one.mean.where(rows[:, None], other.mean), one.root.where(rows[:, None, None], other.root))


def _root(covariance: Tensor) -> Tensor:
    """The Cholesky factors. They are NaN where there is none, and so is the likelihood."""
    extra = JITTER * covariance.diagonal(dim1=1, dim2=2) + JITTER**3
    root, failed = torch.linalg.cholesky_ex(covariance + extra.diag_embed())
    return root.masked_fill((failed != 0)[:, None, None], math.nan)


def _predicted(rows: Rows, previous: Gaussian | None) -> Gaussian:
    """The law of x_t from that of x_{t-1}, or that of x_0 from None."""
    count, dim = len(rows.theta), rows.model.state_dim
    z = _sigma_points(dim if previous is None else 2 * dim, rows.model.device)
    before = z.expand(count, -1, -1) if previous is None else rows.natural(_at(previous, z[:, :dim]), 1)
    law = rows.move(before).law
    try:
        x = rows.unconstrained(noise.push(law, z[:, -dim:].repeat(count, 1)))
    except NotImplementedError as error:
        raise ModelError(
            f"integrate_weights needs states that are normal, or whose law has an inverse CDF, but {error}. "
            "Give the state normal noise, or use SequentialLearner, which holds the weights fixed"
        ) from None
    mean = x.mean(2, keepdim=True)
    return Gaussian(mean[..., 0], _root((x - mean) @ (x - mean).mT / len(z)))


def centre_and_spread(law: Any) -> tuple[Tensor, Tensor]:
    """The mean and the variance of each cell. A law whose tails may leave it none gives its loc and squared scale."""
    law = laws.elementwise(law)
    if isinstance(law, dist.StudentT | dist.Cauchy):
        return law.loc, law.scale.square()
    if (stated := laws.moments(law)) is None:
        raise ModelError(
            f"integrate_weights needs the mean and the variance of observation(), which {type(law).__name__} does not "
            "state. Give the law these two properties"
        )
    return stated


def _updated(rows: Rows, predicted: Gaussian) -> tuple[Gaussian, Tensor, Tensor, bool]:
    """The filtered law, and this step's entries of `Filtered`."""
    assert rows.datum is not None
    (count, dim), y = predicted.mean.shape, rows.datum.y
    width, seen = y.shape[-1], (~y.isnan()).expand(count, -1).to(y.dtype)
    if rows.datum.empty:
        return predicted, y.new_zeros(count), y.new_zeros(count, width + width**2), True

    v = _sigma_points(dim, y.device)
    law, cells, _ = rows.observation(rows.natural(_at(predicted, v)))
    centres, spreads = (part.expand_as(cells).reshape(count, -1, width) for part in centre_and_spread(law))
    if normals.is_multivariate(law):
        within = law.covariance_matrix.expand(len(cells), -1, -1).reshape(count, -1, width, width).mean(1)
    else:
        within = spreads.mean(1).diag_embed()
    # A missing cell becomes an independent standard normal one, which is observed at its mean.
    mean = centres.mean(1) * seen
    gaps = (centres * seen[:, None] - mean[:, None]).mT
    covariance = gaps @ gaps.mT / len(v) + within * seen[:, None] * seen[..., None] + (1 - seen).diag_embed()
    root = _root(covariance)
    whiten = lower_inverse(root)
    fixed = whiten.detach()
    moments = torch.cat([fixed @ mean[..., None], fixed @ covariance @ fixed.mT / math.sqrt(2)], 2).flatten(1)

    innovation, gain = whiten @ (y.nan_to_num(0.0) - mean)[..., None], whiten @ gaps @ (v / len(v))
    given = Gaussian((gain.mT @ innovation)[..., 0], _root(identity(gain) - gain.mT @ gain))
    if is_normal := noise.is_gaussian(law) and bool((spreads == spreads[:, :1]).all()):
        score = -innovation.square().sum((1, 2)) / 2 - _log_volume(root) - seen.sum(1) * math.log(2 * math.pi) / 2
    else:
        kalman, observed = given, seen.any(1)
        for _ in range(QUADRATURE_ROUNDS):
            given, score = _by_quadrature(rows, predicted, given)
        given, score = _chosen(observed, given, kalman), score * observed
    return Gaussian(_at(predicted, given.mean[:, None])[:, 0], predicted.root @ given.root), score, moments, is_normal


def _log_volume(root: Tensor) -> Tensor:
    return root.diagonal(dim1=1, dim2=2).log().sum(1)


def _by_quadrature(rows: Rows, predicted: Gaussian, guess: Gaussian) -> tuple[Gaussian, Tensor]:
    """The moments of v given the observation, and the log score, by importance sampling with fixed points.

    The points come from the `guess` and from the prediction, which is where an outlier leaves the state.
    """
    (count, dim), device = guess.mean.shape, guess.mean.device
    near, wide = paired_points(QUADRATURE_PAIRS + dim, dim, device), _sigma_points(dim, device)
    v = torch.cat([_at(guess, near), wide.expand(count, -1, -1)], 1)
    log_prior = -v.square().sum(2) / 2
    log_guess = -((v - guess.mean[:, None]) @ lower_inverse(guess.root).mT).square().sum(2) / 2
    log_guess = log_guess - _log_volume(guess.root)[:, None]
    log_points = torch.logaddexp(log_guess + math.log(len(near)), log_prior + math.log(len(wide)))

    law, y, present = rows.observation(rows.natural(_at(predicted, v)))
    log_weights = laws.score(law, y.nan_to_num(1.0), present).view(count, -1) + log_prior - log_points
    weights = log_weights.softmax(1)
    mean, covariance = weighted_moments(v, weights)
    # If one point takes all the weight, the covariance is that of the guess and not zero.
    floor = weights.square().sum(1).square()[:, None, None] * (guess.root @ guess.root.mT)
    # The same rule should give the guess a mass of one, and dividing by what it gives removes most of its error.
    return Gaussian(mean, _root(covariance + floor)), log_weights.logsumexp(1) - (log_guess - log_points).logsumexp(1)
