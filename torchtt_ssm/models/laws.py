"""Drawing from and scoring the laws that models return, with missing cells."""

import math
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist

from .base import ModelError
from .supports import declared


def draw(law: Any, count: int) -> Tensor:
    """One draw for each of `count` rows, (count, k), whether or not the law has a row axis."""
    value = law.sample()
    if value.dim() < 2 or len(value) != count:
        value = law.sample((count,))
    return value.reshape(count, -1)


def score(law: Any, value: Tensor, present: Tensor | None = None) -> Tensor:
    """The log-density (..., N) of `value` (..., N, k). Cells where `present` (k,) is false are integrated out."""
    if present is not None:
        return _score_present(law, value, present)
    terms = _inside(law, value, law.log_prob(value))
    if terms.dim() < value.dim():
        return terms
    return terms[..., 0] if terms.shape[-1] == 1 else terms.sum(-1)


def _inside(law: Any, value: Tensor, terms: Tensor) -> Tensor:
    """Without validation, a law's formula may give any number outside its support."""
    if declared(law) is dist.constraints.real:
        return terms
    return torch.where(law.support.check(value), terms, -math.inf)


def _elementwise(law: Any) -> Any:
    return law.base_dist if isinstance(law, dist.Independent) else law


def _score_present(law: Any, value: Tensor, present: Tensor) -> Tensor:
    law = _elementwise(law)
    if isinstance(law, dist.MixtureSameFamily) and law.event_shape:
        parts = _score_present(law.component_distribution, value.unsqueeze(-2), present)
        return (parts + law.mixture_distribution.logits).logsumexp(-1)
    if isinstance(law, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        # A missing cell becomes an independent normal at its mean, with a density of one there.
        filler = torch.diag(~present).to(value.dtype) / (2 * math.pi)
        covariance = torch.where(present & present[:, None], law.covariance_matrix, filler)
        marginal = dist.MultivariateNormal(law.loc, scale_tril=torch.linalg.cholesky_ex(covariance)[0])
        return marginal.log_prob(torch.where(present, value, law.loc))
    if getattr(law, "event_shape", None) == ():
        filled = torch.where(present, value, 1.0)
        return torch.where(present, _inside(law, filled, law.log_prob(filled)), 0.0).sum(-1)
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
