"""The parameters and the trained weights of a model as one vector."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...models.calling.bound import BoundModel
from ..scoring import Runner


class Unknowns:
    """The vector u = (z, w / weight_sd) of D + P numbers, in which the weights have a standard normal prior.

    Here z holds the D unconstrained coordinates of the parameters, and w the P weights that require a gradient.
    """

    def __init__(self, model: BoundModel, weight_sd: float) -> None:
        self.model, self.weight_sd, self.dim = model, weight_sd, model.parameters.dim
        self.trained = {name: weight for name, weight in model.module.named_parameters() if weight.requires_grad}
        self._sizes = [weight.numel() for weight in self.trained.values()]
        self.weight_count = sum(self._sizes)

    def with_trained_weights(self, z: Tensor) -> Tensor:
        return torch.cat([z, *(weight.detach().flatten() / self.weight_sd for weight in self.trained.values())])

    def weights(self, u: Tensor) -> dict[str, Tensor]:
        """By their names in the model."""
        parts = (self.weight_sd * u[self.dim :]).split(self._sizes)
        return {name: part.view_as(weight) for (name, weight), part in zip(self.trained.items(), parts, strict=True)}

    def theta(self, u: Tensor) -> Tensor:
        """The parameters in natural units, with a row for each row of `u`."""
        return self.model.parameters.constrain(u[:, : self.dim])[0]

    def log_prior(self, u: Tensor) -> Tensor:
        """Up to a constant."""
        return self.model.parameters.log_density(u[None, : self.dim])[1][0] - u[self.dim :].square().sum() / 2

    def under(self, u: Tensor, function: Callable[[], Any]) -> Any:
        """What `function` returns while the model has the weights in `u`."""
        lent = {f"model.{name}": weight for name, weight in self.weights(u).items()}
        return torch.func.functional_call(Runner(self.model.module), lent, (function,))
