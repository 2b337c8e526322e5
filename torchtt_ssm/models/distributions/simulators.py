"""Laws that can only be simulated: those with `sample` and no `log_prob`.

Particles need no density of the transition, since they are drawn from it. A simulated entry is therefore scored like
one without noise: its value is kept, and adds nothing to the log-density of a path.
"""

import inspect
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..contract import ModelError
from ..devices import call_apart
from .laws import Composite


@dataclass(frozen=True, eq=False)
class Simulator(Composite):
    """A user's `law`, of which nothing but `sample` is used. Its draws get the dtype and the device of `like`."""

    law: Any
    like: Tensor

    def sample(self, *shape: tuple[int, ...]) -> Tensor:
        """The law's own draw, which may be a NumPy array or a list."""
        try:
            drawn = call_apart(self.law.sample, *shape)
        except ModelError:
            raise
        except (ValueError, ArithmeticError) as error:  # as NumPy's samplers raise for a whole batch
            raise ModelError(
                f"{type(self.law).__name__}.sample() raised {type(error).__name__}: {error}. It gets many rows, some "
                "of them at extreme states or parameters. Give the sampler valid values there, and return NaN for "
                "those rows, which then have no weight"
            ) from error
        return torch.as_tensor(drawn, dtype=self.like.dtype, device=self.like.device).detach()

    def draw(self, count: int) -> Tensor:
        """A law without an axis for the rows is asked for `count` draws, or else is called once for each row."""
        value = self.sample()
        if value.dim() > 1 and len(value) == count:
            return value.reshape(count, -1)
        if inspect.signature(self.law.sample).parameters:
            many = self.sample((count,))
            if many.shape == (count, *value.shape):
                return many.reshape(count, -1)
        return torch.stack([self.sample() for _ in range(count)]).reshape(count, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        return value.new_zeros(value.shape[:-1])
