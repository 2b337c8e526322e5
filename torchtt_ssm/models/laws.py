"""Drawing from and scoring the laws that models return, with missing cells."""

import math
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist

from .contract import ModelError
from .supports import declared

ROOT_TWO_PI = math.sqrt(2 * math.pi)


def draw(law: Any, count: int) -> Tensor:
    """One draw for each of `count` rows, (count, k), whether or not the law has a row axis."""
    value = law.sample()
    if value.dim() < 2 or len(value) != count:
        value = law.sample((count,))
    return value.reshape(count, -1)


def score(law: Any, value: Tensor, present: Tensor | None = None) -> Tensor:
    """The log-density (..., N) of `value` (..., N, k). Cells not `present`, (k,) or (N, k), are integrated out."""
    if present is not None:
        return _score_present(law, value, present)
    terms = _log_prob(law, value)
    if terms.dim() < value.dim():
        return terms
    return terms[..., 0] if terms.shape[-1] == 1 else terms.sum(-1)


def _log_prob(law: Any, value: Tensor) -> Tensor:
    """Zero density outside the support, where without validation a law's formula may give any number."""
    if type(law) is dist.Normal:  # the commonest law, in half of torch's operations
        z = (value - law.loc) / law.scale
        return torch.addcmul((law.scale * ROOT_TWO_PI).log(), z, z, value=0.5).neg_()
    if isinstance(law, dist.MixtureSameFamily):  # torch's own support is that which all components share
        parts = _log_prob(law.component_distribution, value.unsqueeze(-1 - len(law.event_shape)))
        return (parts + law.mixture_distribution.logits).logsumexp(-1)
    if isinstance(law, dist.Independent) and law.reinterpreted_batch_ndims == 1:
        return _log_prob(law.base_dist, value).sum(-1)
    terms, inside = law.log_prob(value), _inside(law, value)
    return terms if inside is None else torch.where(inside, terms, -math.inf)


def _inside(law: Any, value: Tensor) -> Tensor | None:
    """Whether each value lies in the support, or None if all do."""
    inside = None if declared(law) is dist.constraints.real else law.support.check(value)
    if isinstance(law, dist.TransformedDistribution) and declared(law.base_dist) is not dist.constraints.real:
        for transform in reversed(law.transforms):  # torch reports the last transform's whole range
            value = transform.inv(value)
        base = _inside(law.base_dist, value)
        if base is not None:
            base = base.all(-1) if len(law.event_shape) > len(law.base_dist.event_shape) else base
            inside = base if inside is None else inside & base
    return inside


def _elementwise(law: Any) -> Any:
    return law.base_dist if isinstance(law, dist.Independent) else law


def _score_present(law: Any, value: Tensor, present: Tensor) -> Tensor:
    law = _elementwise(law)
    if isinstance(law, dist.MixtureSameFamily) and law.event_shape:
        parts = _score_present(law.component_distribution, value.unsqueeze(-2), present.unsqueeze(-2))
        return (parts + law.mixture_distribution.logits).logsumexp(-1)
    if isinstance(law, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        # A missing cell becomes an independent normal at its mean, with a density of one there.
        filler = torch.diag_embed(~present).to(value.dtype) / (2 * math.pi)
        covariance = torch.where(present[..., None, :] & present[..., None], law.covariance_matrix, filler)
        marginal = dist.MultivariateNormal(law.loc, scale_tril=torch.linalg.cholesky_ex(covariance)[0])
        return marginal.log_prob(torch.where(present, value, law.loc))
    if getattr(law, "event_shape", None) == ():
        filled = torch.where(present, value, 1.0)
        return torch.where(present, _log_prob(law, filled), 0.0).sum(-1)
    raise ModelError(
        f"observation() returned a {type(law).__name__}, whose missing cells cannot be integrated out; use "
        "independent cells, a multivariate normal or a mixture of these, or mark the whole row as missing"
    )


def moments(law: Any) -> tuple[Tensor, Tensor] | None:
    """The mean and variance of each cell, if the law states them."""
    try:
        return law.mean, law.variance
    except (AttributeError, NotImplementedError):
        return None


def marginal_cdf(law: Any, value: Tensor) -> Tensor | None:
    """The CDF of each cell, (N, k), if the law has one."""
    law = _elementwise(law)
    if isinstance(law, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        law = dist.Normal(law.mean, law.stddev)
    try:
        cdf = law.cdf(value)
    except (AttributeError, NotImplementedError):
        return None
    return cdf if cdf.shape == value.shape else None
