"""Drawing from and scoring the laws that models return, with missing cells."""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist
from torch.nn.functional import logsigmoid

from ...numerics.internals import CATEGORICAL, given_odds
from ..contract import ModelError
from ..devices import call_model
from . import normals
from .guards import log_odds, log_of, log_probabilities, sample, undefined
from .supports import bounds, declared

ROOT_TWO_PI = math.sqrt(2 * math.pi)
STIRLING = 200.0  # from which two terms of the series for log Gamma are good to 1e-9
ONE_HOT = (dist.OneHotCategorical, dist.Multinomial)


class Composite(ABC):
    """A law that the library has put together from a model's own."""

    @abstractmethod
    def draw(self, count: int) -> Tensor: ...

    @abstractmethod
    def log_prob(self, value: Tensor) -> Tensor: ...


def compact(tensor: Tensor) -> Tensor:
    """A view that undoes broadcasting, so that work on it is not repeated."""
    strides = tensor.stride()
    if 0 not in strides or tensor.requires_grad:
        return tensor
    return tensor.as_strided(
        [n if stride else min(n, 1) for n, stride in zip(tensor.shape, strides, strict=True)], strides
    )


def draw(law: Any, count: int) -> Tensor:
    """One draw for each of `count` rows, (count, k), whether or not the law has a row axis."""
    if isinstance(law, Composite):
        return law.draw(count)
    value = sample(law)
    if value.dim() < 2 or len(value) != count:
        value = sample(law, (count,))
    return value.reshape(count, -1)


def score(law: Any, value: Tensor, present: Tensor | None = None) -> Tensor:
    """The log-density (..., N) of `value` (..., N, k).

    Cells where `present`, (k,) or (N, k), is false are integrated out. A normal cell of scale zero counts for nothing
    at its mean, and is impossible elsewhere.
    """
    if present is not None:
        return _score_present(law, value, present)
    terms = log_terms(law, value)
    if terms.dim() < value.dim():
        return terms
    return terms[..., 0] if terms.shape[-1] == 1 else terms.sum(-1)


def log_terms(law: Any, value: Tensor) -> Tensor:
    """Zero density outside the support, where without validation a law's formula may give any number.

    NaN where a parameter is out of its bounds.
    """
    if isinstance(law, Composite):
        return law.log_prob(value)
    if type(law) is dist.Normal:  # the commonest law, in half of torch's operations
        scale = compact(law.scale)
        fixed = scale == 0
        z = (value - law.loc) / scale.masked_fill(fixed, torch.finfo(scale.dtype).tiny)
        return torch.addcmul((scale * ROOT_TWO_PI).masked_fill_(fixed, 1.0).log_(), z, z, value=0.5).neg_()
    if (root := normals.deficient_root(law)) is not None:
        return normals.log_density(law.loc, root, value)
    if isinstance(law, dist.MixtureSameFamily):  # torch's own support is that which all components share
        parts = log_terms(law.component_distribution, value.unsqueeze(-1 - len(law.event_shape)))
        return (parts + log_probabilities(law.mixture_distribution)).logsumexp(-1)
    if isinstance(law, dist.Independent) and law.reinterpreted_batch_ndims == 1:
        return log_terms(law.base_dist, value).sum(-1)
    inside, bad = _inside(law, value if getattr(law, "event_shape", None) != () else compact(value)), undefined(law)
    if isinstance(law, dist.Categorical):  # the value is an index
        value = torch.where(law.support.check(value), value, 0)
    terms = _formula(law, value) if inside is None else torch.where(inside, _formula(law, value), -math.inf)
    return terms if bad is None else terms.masked_fill(bad, math.nan)


def _formula(law: Any, value: Tensor) -> Tensor:
    """`log_prob`, without gamma functions that cancel, or that are repeated for a number that all rows share.

    Torch also keeps each probability away from 0 and 1, so that an impossible value would cost only 36 nats, or 16.
    """
    if type(law) is dist.StudentT:
        df, z = compact(law.df), (value - law.loc) / law.scale
        constant = _log_rising(df / 2, 0.5) - (df * math.pi).log() / 2
        return torch.addcmul(constant - compact(law.scale).log(), (z * z / df).log1p(), df + 1, value=-0.5)
    if type(law) is dist.Poisson:
        count = compact(value)
        return (count * law.rate.masked_fill(count == 0, 1.0).log() - law.rate).sub_((count + 1).lgamma())
    if type(law) is dist.NegativeBinomial:
        return _negative_binomial(compact(law.total_count), log_odds(law), compact(value))
    if type(law) is dist.Binomial:
        return _binomial(law, compact(value))
    if type(law) is dist.Bernoulli:
        odds, hit = given_odds(law), compact(value) == 1
        if odds is vars(law).get("probs"):
            return log_of(law.probs.where(hit, 1 - law.probs))
        return logsigmoid(odds.where(hit, -odds))
    if type(law) is dist.Categorical:
        index, table = torch.broadcast_tensors(value.long()[..., None], log_probabilities(law))
        return table.gather(-1, index[..., :1])[..., 0]
    if isinstance(law, ONE_HOT) and type(law).__module__.startswith("torch."):
        ways = (value.sum(-1) + 1).lgamma() - (value + 1).lgamma().sum(-1)
        return ways + (value * log_probabilities(getattr(law, CATEGORICAL)).where(value != 0, 0.0)).sum(-1)
    return call_model(law.log_prob, value)


def _binomial(law: dist.Binomial, count: Tensor) -> Tensor:
    """Its log-probability. torch's own keeps a probability away from 0 and 1, and cancels in float32."""
    total, hits = compact(law.total_count).double(), count.double()
    misses = total - hits
    ways = (total + 1).lgamma() - (hits + 1).lgamma() - (misses + 1).lgamma()
    given = given_odds(law)
    odds = compact(given).double()
    if given is vars(law).get("probs"):  # the fills keep 0 log 0 out of the value and out of its gradient
        hit, miss = odds.masked_fill(hits == 0, 1.0).log(), odds.neg().masked_fill(misses == 0, 0.0).log1p()
    else:
        hit, miss = logsigmoid(odds).masked_fill(hits == 0, 0.0), logsigmoid(-odds).masked_fill(misses == 0, 0.0)
    return (ways + hits * hit + misses * miss).masked_fill(odds.isnan(), math.nan).to(given.dtype)


def _negative_binomial(size: Tensor, logits: Tensor, count: Tensor) -> Tensor:
    """Its log-probability. torch's own cancels to noise of many nats as `size` grows towards the Poisson limit."""
    ways = (_log_rising(size, count) - (count + 1).lgamma()).masked_fill(size + count == 0, 0.0)
    success, failure = logsigmoid(logits).masked_fill(count == 0, 0.0), logsigmoid(-logits)
    return torch.addcmul(ways, size, failure).addcmul(count, success)


def _log_rising(start: Tensor, steps: Tensor | float) -> Tensor:
    """log Gamma(start + steps) - log Gamma(start), by Stirling's series where the two would cancel."""
    large = start.clamp_min(STIRLING)
    end = large + steps
    series = (large - 0.5) * (steps / large).log1p() + steps * (end.log() - 1) + (1 / end - 1 / large) / 12
    return torch.where(start > STIRLING, series, (start + steps).lgamma() - start.lgamma())


def _inside(law: Any, value: Tensor) -> Tensor | None:
    """Whether each value lies in the support, or None if all do."""
    if isinstance(law, dist.Gumbel):  # it covers the line, although its uniform base stops short of 0 and 1
        return None
    inside = None if declared(law) is dist.constraints.real else law.support.check(value)
    if isinstance(law, dist.TransformedDistribution) and declared(law.base_dist) is not dist.constraints.real:
        for transform in reversed(law.transforms):  # torch reports the last transform's whole range
            value = call_model(transform.inv, value)
        base = _inside(law.base_dist, value)
        if base is not None:
            base = base.all(-1) if len(law.event_shape) > len(law.base_dist.event_shape) else base
            inside = base if inside is None else inside & base
    return inside


def elementwise(law: Any) -> Any:
    return law.base_dist if isinstance(law, dist.Independent) else law


def _score_present(law: Any, value: Tensor, present: Tensor) -> Tensor:
    law = elementwise(law)
    if isinstance(law, dist.MixtureSameFamily) and law.event_shape:
        parts = _score_present(law.component_distribution, value.unsqueeze(-2), present.unsqueeze(-2))
        return (parts + log_probabilities(law.mixture_distribution)).logsumexp(-1)
    if isinstance(law, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        # A missing cell becomes an independent normal at its mean, with a density of one there.
        filler = torch.diag_embed(~present).to(value.dtype) / (2 * math.pi)
        covariance = torch.where(present[..., None, :] & present[..., None], law.covariance_matrix, filler)
        return normals.log_density(law.loc, normals.root_of(covariance), torch.where(present, value, law.loc))
    if getattr(law, "event_shape", None) == ():
        filled = torch.where(present, value, 1.0)
        return torch.where(present, log_terms(law, filled), 0.0).sum(-1)
    whole = present.all(-1)
    if present.dim() > 1 and bool((whole | ~present.any(-1)).all()):
        return torch.where(whole, score(law, torch.where(present, value, 1 / value.shape[-1])), 0.0)
    raise ModelError(
        f"observation() returned a {type(law).__name__}, whose missing cells cannot be integrated out; use "
        "independent cells, a multivariate normal or a mixture of these, or mark the whole row as missing"
    )


def moments(law: Any) -> tuple[Tensor, Tensor] | None:
    """The mean and variance of each cell, if the law states them."""
    try:
        return call_model(lambda: (law.mean, law.variance))
    except (AttributeError, NotImplementedError):
        return None


def marginal_cdf(law: Any, value: Tensor) -> Tensor | None:
    """The CDF of each cell, (N, k), if the law has one."""
    law = elementwise(law)
    if isinstance(law, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        law = dist.Normal(law.mean, law.stddev)
    try:
        cdf = call_model(_cdf, law, value)
    except (AttributeError, NotImplementedError):
        return None
    return cdf if cdf.shape == value.shape else None


def _cdf(law: Any, value: Tensor) -> Tensor:
    """0 below the support and 1 above it, where without validation a law's formula may give any number."""
    if type(law) is dist.Normal:
        return law.cdf(value)
    if getattr(type(law), "cdf", None) is dist.MixtureSameFamily.cdf and not law.event_shape:
        return (_cdf(law.component_distribution, value[..., None]) * law.mixture_distribution.probs).sum(-1)
    if getattr(type(law), "cdf", None) is dist.TransformedDistribution.cdf:
        sign: Any = 1
        for transform in reversed(law.transforms):
            low, high = bounds(transform.codomain)
            value = value if low is None else value.clamp(min=low)
            value, sign = transform.inv(value if high is None else value.clamp(max=high)), sign * transform.sign
        below = _cdf(law.base_dist, value)
        return below if isinstance(sign, int) and sign == 1 else sign * (below - 0.5) + 0.5
    cdf, (low, high) = law.cdf(value).clamp(0.0, 1.0), bounds(declared(law))
    cdf = cdf if low is None else torch.where(value < low, 0.0, cdf)
    return cdf if high is None else torch.where(value > high, 1.0, cdf)
