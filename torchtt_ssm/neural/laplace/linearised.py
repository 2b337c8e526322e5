"""A model whose every step is linear in the parameters and the weights, for forecasts.

The Laplace approximation is the posterior of the model linearised about the mode. Along directions that the data do not
inform, its draws are as wide as the prior, and the network itself would give nonsense there (Immer, Korzepa and Bauer
2021). So a forecast uses the linearised model too. With f the transition as a function of its noise e, a draw u gives

    x_t = f(x_{t-1}, e; mode) + df/du (x_{t-1}, e; mode) (u - mode)

in unconstrained coordinates, which stays nonlinear in the state. The arguments of the observation's law move likewise.
"""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist

from ...models.calling.bound import BoundModel
from ...models.calling.vmapping import agree, vmapped
from ...models.contract import Parameters, Step
from ...models.distributions import laws, noise
from .filtering import centre_and_spread
from .unknowns import Unknowns

DIFFERENCE = 1e-6  # the step of the finite difference, as a share of u - mode
WEIGHTS_AT_ONCE = 2**22  # of all rows of one call

RowFunction = Callable[[Tensor, Parameters, Step, Tensor], Tensor]  # of the states, the parameters, a step and noise


def linearised(unknowns: Unknowns, mode: Tensor, offsets: Tensor, owners: Tensor) -> BoundModel:
    """The model whose row i has the unknowns `mode + offsets[owners[i]]`. It serves only to draw the next steps."""
    model: Any = copy.copy(unknowns.model)
    model.flat = _Laws(unknowns, mode, offsets, owners)
    return model  # type: ignore[no-any-return]


class _Laws:
    """In the place of a `FlatModel`. It ignores the parameters that it is given."""

    def __init__(self, unknowns: Unknowns, mode: Tensor, offsets: Tensor, owners: Tensor) -> None:
        self._unknowns, self._mode, self._offsets, self._owners = unknowns, mode, offsets, owners
        self._model = unknowns.model

    def transition(self, x: Tensor, p: Parameters, step: Step) -> dist.Normal:
        """The next states are drawn here, so their law has no noise."""

        def moved(x: Tensor, p: Parameters, step: Step, e: Tensor) -> Tensor:
            return self._model.states(1).unconstrain(noise.push(self._model.flat.transition(x, p, step), e))

        return dist.Normal(self._model.natural(self._linear(moved, x, step), 1), x.new_zeros(()))

    def observation(self, x: Tensor, p: Parameters, step: Step) -> Any:
        width = self._model.observation_dim

        def own(x: Tensor, p: Parameters, step: Step) -> Any:
            return laws.elementwise(self._model.flat.observation(x, p, step))

        def centre(x: Tensor, p: Parameters, step: Step, e: Tensor | None = None) -> Tensor:
            return centre_and_spread(own(x, p, step))[0].expand(len(x), width)

        def argument(name: str, x: Tensor, p: Parameters, step: Step, e: Tensor) -> Any:
            cells = () if law.event_shape else (width,)
            value = getattr(own(x, p, step), name).expand(len(x), *cells, *moved[name].shape[len(law.batch_shape) :])
            return charts[name].inv(value)

        law = self._at(self._mode, own, x, step)
        if not (charts := _charts(law)):  # a law of another kind keeps its shape, and moves with its mean
            error = self._at(self._mode, lambda *given: laws.draw(own(*given), len(x)) - centre(*given), x, step)
            return dist.Normal(self._linear(centre, x, step) + error, x.new_zeros(()))
        moved = {name: getattr(law, name) for name in charts}
        moved |= {name: to(self._linear(partial(argument, name), x, step)) for name, to in charts.items() if to}
        return type(law)(**moved)

    def _at(self, u: Tensor, function: Callable[..., Any], x: Tensor, step: Step, *more: Tensor) -> Any:
        p = self._model.parameters.view(self._unknowns.theta(u[None]).expand(len(x), -1))
        return self._unknowns.under(u, lambda: function(x, p, step, *more))

    def _linear(self, function: RowFunction, x: Tensor, step: Step) -> Tensor:
        """The `function` at each row, to first order in that row's unknowns."""
        e, unknowns = torch.randn_like(x), self._unknowns
        own = {"x": x, "e": e}
        if step.previous is not None and step.previous.dim() == 2:  # the rows have drawn their own
            own["previous"] = step.previous

        def one(u: Tensor, theta: Tensor, row: dict[str, Tensor]) -> Tensor:
            p, seen = self._model.parameters.view(theta[None]), row.get("previous", step.previous)
            found: Tensor = unknowns.under(
                u, lambda: function(row["x"][None], p, replace(step, previous=seen), row["e"][None])
            )
            return found[0]

        centre: Tensor = self._at(self._mode, function, x, step, e)
        parts = []
        for block in torch.arange(len(x), device=x.device).split(max(WEIGHTS_AT_ONCE // len(self._mode), 1)):
            u = self._mode + DIFFERENCE * self._offsets[self._owners[block]]
            parts.append(_by_rows(one, u, unknowns.theta(u), {name: part[block] for name, part in own.items()}))
        # A value on its bound, such as a rate of zero, is infinite in these coordinates and stays where it is.
        return centre.where(centre.isinf(), centre + (torch.cat(parts) - centre) / DIFFERENCE)


def _by_rows(one: Callable[..., Tensor], u: Tensor, theta: Tensor, rows: dict[str, Tensor]) -> Tensor:
    """In one call if vmap can take the model, and else in one for each row."""

    def alone(k: int) -> Tensor:
        return one(u[k], theta[k], {name: part[k] for name, part in rows.items()})

    with suppress(Exception):  # a fault of the model's own is raised by the loop
        together: Tensor = vmapped(one, u, theta, rows)
        if bool(agree(together[:1], alone(0)[None], u.dtype)):
            return together
    return torch.stack([alone(k) for k in range(len(u))])


def _charts(law: Any) -> dict[str, Any]:
    """For one of torch's own families, a map onto the range of each argument, or None for one that has none."""
    if not type(law).__module__.startswith("torch.") or type(law) is dist.TransformedDistribution:
        return {}
    found: dict[str, Any] = {}
    for name, constraint in law.arg_constraints.items():
        if name in vars(law) or not isinstance(getattr(type(law), name, None), dist.utils.lazy_property):
            found[name] = None
            with suppress(NotImplementedError):
                found[name] = dist.transform_to(constraint)
    return found
