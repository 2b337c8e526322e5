"""From a law's noise, or from chosen values of its coordinates that have noise, to the whole state."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch import distributions as dist

from ...numerics.internals import given_odds
from ..devices import call_model
from . import guards, laws, normals
from .named import NamedLaw, Part
from .simulators import Simulator
from .supports import is_discrete

GAUSSIAN = (dist.Normal, dist.MultivariateNormal, dist.LowRankMultivariateNormal)


class Completed(NamedTuple):
    x: Tensor  # (N, m)
    log_density: Tensor  # (N,) over the coordinates that have noise or are discrete


def assemble(law: Any, count: int, width: int, choose: Callable[[Part], Tensor]) -> Tensor:
    """The value (count, width) in which each part of the law, in its turn, is what `choose` returns."""
    if isinstance(law, NamedLaw):
        return law.assemble(count, choose)
    return choose(Part("", slice(0, width), law)).expand(count, width)


def is_gaussian(law: Any) -> bool:
    """A subclass counts only if it keeps the density."""
    law = laws.elementwise(law)
    return any(isinstance(law, family) and type(law).log_prob is family.log_prob for family in GAUSSIAN)


def log_masses(part: Part, count: int) -> Tensor:
    """The log-probability (count, k, categories) of each value of each coordinate of a discrete part."""
    law = laws.elementwise(part.law)
    if isinstance(law, dist.Categorical):
        masses = guards.log_probabilities(law)
    elif given_odds(law) is law.probs:
        masses = torch.stack([(-law.probs).log1p(), law.probs.log()], -1)
    else:
        masses = torch.nn.functional.logsigmoid(torch.stack([-law.logits, law.logits], -1))
    return masses.expand(count, part.columns.stop - part.columns.start, -1)


def quantile(part: Part, z: Tensor) -> Tensor:
    """The value (N, k) of a part at standard normal `z`. `NotImplementedError` if its law has no `icdf`."""
    law = laws.elementwise(part.law)
    if is_gaussian(law):
        if isinstance(law, dist.Normal):
            scale = laws.compact(law.scale)
            return torch.addcmul(law.loc, scale.masked_fill(scale < 0, math.nan), z)
        return law.loc + (normals.root(law) * z[:, None]).sum(-1)
    if part.categories:
        below = log_masses(part, len(z)).exp().cumsum(-1)[..., :-1]
        return (below < torch.special.ndtr(z)[..., None]).sum(-1).to(z.dtype)
    if isinstance(law, dist.TransformedDistribution) and is_gaussian(law.base_dist):
        return call_model(dist.ComposeTransform(law.transforms), quantile(part._replace(law=law.base_dist), z))
    if not hasattr(law, "icdf"):
        raise NotImplementedError(f"{type(law).__name__} has no icdf")
    margin = torch.finfo(z.dtype).eps
    return guards.quantile(law, torch.special.ndtr(z).clamp(margin, 1 - margin))


def push(law: Any, z: Tensor) -> Tensor:
    """A draw (N, m) from the law, as a function of standard normal `z` (N, m)."""
    return assemble(law, *z.shape, lambda part: quantile(part, z[:, part.columns]))  # type: ignore[call-arg]


def complete(law: Any, values: Tensor, present: Tensor | None = None) -> Completed:
    """Keep the cells of `values` (N, m) that have noise, are discrete or are simulated, and compute the others.

    `present` is for an observation's law, as in `laws.score`.
    """
    terms = []

    def kept(part: Part) -> Tensor:
        value, inner = values[:, part.columns], laws.elementwise(part.law)
        if type(inner) is dist.Normal:
            value = torch.where(laws.compact(inner.scale) == 0, inner.loc, value)
        if present is None and (root := normals.deficient_root(inner)) is not None:
            value, term = normals.completed(inner.loc, root, value)
        else:
            term = laws.score(part.law, value, present)
        terms.append(term)
        return value

    x = assemble(law, len(values), values.shape[1], kept)
    return Completed(x, sum(terms[1:], terms[0]) if terms else values.new_zeros(len(values)))


def noisy_cells(law: Any, x: Tensor) -> Tensor:
    """Whether each cell of `x` (N, m) has continuous noise, with a density, under the law."""
    noisy = torch.zeros_like(x, dtype=torch.bool)

    def marked(part: Part) -> Tensor:
        inner = laws.elementwise(part.law)
        if type(inner) is dist.Normal:
            noisy[:, part.columns] = inner.scale != 0
        elif (root := normals.deficient_root(inner)) is not None:
            noisy[:, part.columns] = ~normals.fixed_cells(root)
        else:
            noisy[:, part.columns] = not (isinstance(inner, Simulator) or is_discrete(inner))
        return x[:, part.columns]

    assemble(law, len(x), x.shape[1], marked)
    return noisy
