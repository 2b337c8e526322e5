"""Laws with a bad parameter, which score and draw NaN.

Most of torch's samplers would return an ordinary number. Some would never return, or on CUDA break every later call.
"""

import copy
import math
from collections.abc import Iterator
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions.utils import lazy_property

from ...numerics import counts
from ...numerics.internals import CATEGORICAL, INNER_LAWS, given_odds
from ..devices import call_apart, call_model

COUNTS = (dist.Poisson, dist.NegativeBinomial, dist.Binomial)
ASSERTING = (dist.Categorical, dist.Bernoulli, dist.Geometric, dist.Normal, *COUNTS)
CONCENTRATIONS = (1e-12, 1e12)  # beyond these a von Mises law is uniform or a point, and its sampler may never accept


class Argument(NamedTuple):
    """A parameter of a law, and the closed range that it must lie in."""

    name: str
    value: Tensor
    low: float | None
    high: float | None

    def outside(self) -> Tensor:
        """True also at NaN."""
        inside = self.value >= (-math.inf if self.low is None else self.low)
        return ~(inside if self.high is None else inside & (self.value <= self.high))


def arguments(law: Any) -> Iterator[Argument]:
    """The parameters that one of torch's own laws was made with."""
    if not type(law).__module__.startswith("torch."):
        return
    if isinstance(law, dist.Uniform):  # each of its ends bounds the other
        yield Argument("width", law.high - law.low, 0.0, None)
        return
    for name, constraint in law.arg_constraints.items():
        lazy = isinstance(getattr(type(law), name, None), lazy_property)  # reading it would compute it
        if name in ("probs", "logits"):  # a geometric law does not say which of these it was given
            given = isinstance(law, dist.Geometric) or vars(law).get(name) is given_odds(law)
            value = vars(law).get(name) if given else None
        else:
            value = vars(law).get(name) if lazy else getattr(law, name, None)
        if isinstance(value, Tensor):
            constraint = getattr(constraint, "base_constraint", constraint)
            low = 0.0 if constraint is dist.constraints.simplex else getattr(constraint, "lower_bound", None)
            yield Argument(name, value, low, getattr(constraint, "upper_bound", None))


def undefined(law: Any) -> Tensor | None:
    """Where, in its batch, a law has a bounded parameter out of bounds; None if it has no such parameter."""
    if isinstance(law, dist.Uniform):  # with reversed ends its support is empty, which says enough
        return None
    found, rank = None, len(getattr(law, "batch_shape", ()))
    for argument in arguments(getattr(law, CATEGORICAL, law)):
        if argument.low is not None:
            bad = argument.outside()
            bad = bad.flatten(rank).any(-1) if bad.dim() > rank else bad
            found = bad if found is None else found | bad
    return found


def log_odds(law: dist.NegativeBinomial) -> Tensor:
    """Its logits. Those that torch derives from probabilities are finite even at 0 and 1, and beyond them."""
    return law.probs.logit() if given_odds(law) is vars(law).get("probs") else law.logits


def log_probabilities(law: dist.Categorical) -> Tensor:
    """Its logits. Those that torch derives from probabilities are finite even at 0."""
    return log_of(law.probs) if given_odds(law) is vars(law).get("probs") else law.logits


def log_of(probs: Tensor) -> Tensor:
    """The logarithm, with a gradient of zero at a probability of zero, so that a term without weight does no harm."""
    if not torch.is_grad_enabled():
        return probs.log()
    never = probs == 0
    return probs.masked_fill(never, 1.0).log().masked_fill(never, -math.inf)


def sample(law: Any, shape: tuple[int, ...] = ()) -> Tensor:
    """As `law.sample(shape)`, but NaN where one of torch's laws, or one inside it, has a parameter out of bounds."""
    if type(law) is dist.Normal:
        z = torch.randn((*shape, *law.batch_shape), dtype=law.loc.dtype, device=law.loc.device)
        return z.mul_(law.scale.detach()).add_(law.loc.detach()).masked_fill_(law.scale < 0, math.nan)
    if type(law) is dist.NegativeBinomial:
        rate = dist.Gamma(law.total_count, (-log_odds(law)).exp(), validate_args=False).sample(shape)
        return counts.poisson(rate.masked_fill(~(law.total_count >= 0), math.nan))
    if type(law) is dist.Poisson:
        return counts.poisson(law.rate.detach().expand((*shape, *law.batch_shape)))
    if type(law) is dist.Binomial:
        return counts.binomial(*(part.detach().expand((*shape, *part.shape)) for part in (law.total_count, law.probs)))
    tame, bad = _tamed(law)
    call = call_model if type(law).__module__.startswith("torch.") else call_apart
    return _masked(law, call(tame.sample, shape) if shape else call(tame.sample), bad)


def quantile(law: Any, levels: Tensor) -> Tensor:
    """As `law.icdf(levels)`, but NaN where `sample` is."""
    return _masked(law, call_model(law.icdf, levels), _tamed(law)[1])


def _masked(law: Any, value: Tensor, bad: Tensor | None) -> Tensor:
    if bad is None:
        return value
    return torch.where(bad.view((*bad.shape, *[1] * len(law.event_shape))), math.nan, value)


def _tamed(law: Any, every: bool = True) -> tuple[Any, Tensor | None]:
    """The law, or a copy that is safe to sample; and where in its batch a parameter is bad.

    A user's law need not have the shapes of a law inside it. There, not `every` parameter is checked, but only those
    that a sampler would assert on.
    """
    if not isinstance(law, dist.Distribution):
        return law, None
    if type(law) is dist.VonMises:
        return dist.VonMises(law.loc, law.concentration.nan_to_num(1.0).clamp(*CONCENTRATIONS), False), undefined(law)
    every = every and (type(law).__module__.startswith("torch.") or isinstance(law, dist.TransformedDistribution))
    changes, faults = {}, []
    for name in INNER_LAWS:
        inner, bad = _tamed(vars(law).get(name), every)
        if bad is not None:
            changes[name] = inner
            faults.append(bad)
    for argument in arguments(law):
        if isinstance(law, ASSERTING):
            faults.append(argument.outside())
            changes[argument.name] = argument.value.masked_fill(faults[-1], 1)
        elif every and argument.low is not None:
            faults.append(argument.outside())
    if not faults:
        return law, None
    tame, rank = copy.copy(law) if changes else law, len(law.batch_shape)
    if changes and given_odds(law) is not None:  # the other of probs and logits may have been derived already
        vars(tame).pop("logits" if "probs" in changes else "probs", None)
    vars(tame).update(changes)
    if type(law) in COUNTS:  # inside a mixture or an `Independent`, which would call torch's own sampler
        vars(tame)["sample"] = partial(sample, copy.copy(tame))
    faults = [bad.flatten(rank).any(-1) if bad.dim() > rank else bad for bad in faults]
    return tame, reduce(Tensor.logical_or, faults).expand(law.batch_shape)
