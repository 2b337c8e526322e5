"""The model of the continuous coordinate alone, given the old and the new regime."""

import itertools
import math
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .....models import noise
from .....models.bound import BoundModel
from .....models.contract import Parameters, Step
from .....models.named import Part
from .....models.parameters import ParameterSpace
from .....models.probing import Kind
from .....models.supports import Box
from ...protocol import Unsuited

MOST_REGIMES = 8  # each pair of them is a row of the scalar filter; beyond, weighted points cost less


class Pair(NamedTuple):
    """What stands for the parameters: the model's own, and both states (N, m) with the continuous column unset."""

    p: Parameters
    old: Tensor
    new: Tensor


class _Pairs(NamedTuple):
    space: ParameterSpace
    width: int

    def view(self, theta: Tensor) -> Pair:
        own, old, new = theta.split([theta.shape[1] - 2 * self.width, self.width, self.width], 1)
        return Pair(self.space.view(own), old, new)


class Given(BoundModel):
    """A scalar model whose theta is the model's, followed by the old and the new regime.

    Attributes:
        column: Of the continuous coordinate.
        regimes: (S, m) every joint value of the others.
    """

    def __init__(self, model: BoundModel) -> None:
        continuous = [j for j, count in enumerate(model.categories) if not count]
        if model.exact or len(continuous) != 1 or {model.kinds(t)[continuous[0]] for t in (0, 1)} != {"noisy"}:
            raise Unsuited("it takes one continuous coordinate, with noise, beside the discrete ones")
        if not (model.states(0).free and model.states(1).free):
            raise Unsuited("beside discrete coordinates, the continuous one must be unbounded")
        if math.prod(max(count, 1) for count in model.categories) > MOST_REGIMES:
            raise Unsuited(f"there are more than {MOST_REGIMES} joint regimes beside a continuous coordinate")
        self.whole, self.column, self.dtype, self.device = model, continuous[0], model.dtype, model.device
        self.regimes = model.like.new_tensor(list(itertools.product(*(range(max(n, 1)) for n in model.categories))))
        self.parameters: Any = _Pairs(model.parameters, model.state_dim)

    def paired(self, theta: Tensor, old: Tensor, new: Tensor) -> Tensor:
        return torch.cat([theta, self.regimes[old], self.regimes[new]], 1)

    def joined(self, regimes: Tensor, x: Tensor) -> Tensor:
        """The whole state (N, m), with `x` (N, 1) in its column."""
        return torch.cat([regimes[:, : self.column], x.to(regimes.dtype), regimes[:, self.column + 1 :]], 1)

    def split(self, law: Any, pair: Pair, x: Tensor) -> tuple[Any, Tensor]:
        """A law's continuous part given the new regime, and that regime's log-probability (N,) if the part is `x`."""
        continuous, terms = [], [x.new_zeros(len(x), dtype=torch.float64)]

        def chosen(part: Part) -> Tensor:
            if not part.categories:
                continuous.append(part.law)
                return x
            values, masses = pair.new[:, part.columns], noise.log_masses(part, len(x))
            index = values.long().clamp_max(part.categories - 1)
            terms.append(masses.gather(2, index[..., None]).sum((1, 2)).double())
            return index.to(x.dtype)

        reached = noise.assemble(law, len(x), pair.new.shape[1], chosen)
        other = (reached != self.joined(pair.new, x)).any(1)
        return continuous[0], torch.stack(terms).sum(0).masked_fill_(other, -math.inf)

    def log_moves(self, theta: Tensor, x: Tensor, step: Step | None) -> Tensor:
        """The log-probability (N,) of each pair's new regime, with the continuous coordinate at `x` (N, 1)."""
        pair, flat = self.parameters.view(theta), self.whole.flat
        law = flat.initial(pair.p) if step is None else flat.transition(self.joined(pair.old, x), pair.p, step)
        return self.split(law, pair, x.to(self.dtype))[1]

    def kinds(self, t: int) -> tuple[Kind, ...]:
        return ("noisy",)

    def states(self, t: int) -> Box:
        return Box()

    def initial(self, p: Any) -> Any:
        return self.split(self.whole.flat.initial(p.p), p, p.new[:, :1])[0]

    def transition(self, previous: Tensor, p: Any, step: Step) -> Any:
        return self.split(self.whole.flat.transition(self.joined(p.old, previous), p.p, step), p, previous)[0]

    def observation(self, x: Tensor, p: Any, step: Step) -> Any:
        return self.whole.flat.observation(self.joined(p.new, x), p.p, step)


given = lru_cache(maxsize=4)(Given)
