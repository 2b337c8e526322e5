"""The parameter vector: its layout, its prior and its unconstrained coordinates."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ...suggestions import refuse_unknown
from ..contract import Model, ModelError, Parameters
from ..devices import call_model
from ..distributions import laws
from ..distributions.supports import Box, Simplex, coordinates
from .fixed import Values, as_numbers, fixed_values, whole_vectors

MAX_PARAMETERS = 24
SUPPORT_DRAWS = 256  # of the free parameters, at all of which a fixed one must lie within its bounds


class ParameterSpace:
    """Natural values are `theta` (N, len(names)); unconstrained ones are `z` (N, dim).

    Both leave out the parameters that the model holds fixed. More than `most` free coordinates are refused.
    """

    def __init__(self, model: Model, like: Tensor, most: float = MAX_PARAMETERS) -> None:
        self._prior, self._like = call_model(model.prior), like
        if not isinstance(self._prior, Mapping):
            raise ModelError(f"prior() must return a dict of laws by name, got {type(self._prior).__name__}")
        self.sizes: dict[str, int] = {}
        self._widths: list[int] = []
        self._charts: dict[str, Box | Simplex] = {}  # of the laws that depend on no other parameter
        self._fixed = {name: like.new_tensor([value]) for name, value in fixed_values(model).items()}
        self.names: list[str] = []
        values: dict[str, Tensor] = {}
        count = MAX_PARAMETERS + 1
        for name, entry in self._prior.items():
            if name in self._fixed:
                continue
            law = self._law(name, values, count)
            shape = call_model(law.sample).shape
            if shape[:-1] not in ((), (count,)):
                raise ModelError(f"prior() must give {name!r} a scalar or vector law, got shape {tuple(shape)}")
            values[name] = laws.draw(law, count)
            size, chart = values[name].shape[1], coordinates(law, f"the prior of {name!r}", like)
            if law is entry:
                self._charts[name] = chart
            self.sizes[name] = size
            self._widths.append(size - isinstance(chart, Simplex))
            self.names += [name] if size == 1 else [f"{name}[{j}]" for j in range(size)]
        self.dim = sum(self._widths)
        if self.dim > most:
            raise ModelError(
                f"prior() has {self.dim} coordinates; the limit is {MAX_PARAMETERS}. Train the rest as nn.Parameter"
            )

    def _beside_fixed(self, values: Mapping[str, Tensor], count: int) -> Parameters:
        return Parameters({name: value.repeat(count, 1) for name, value in self._fixed.items()} | dict(values))

    def _law(self, name: str, earlier: Mapping[str, Tensor], count: int) -> Any:
        law: Any = self._prior[name]
        if callable(law) and not hasattr(law, "log_prob"):
            law = call_model(law, self._beside_fixed(earlier, count))
        if not hasattr(law, "log_prob"):
            raise ModelError(f"prior() must give {name!r} a law, got {type(law).__name__}")
        return law

    def _chart(self, name: str, earlier: Mapping[str, Tensor], count: int) -> Box | Simplex:
        return self._charts.get(name) or coordinates(self._law(name, earlier, count), name, self._like)

    def charts(self, theta: Tensor) -> dict[str, Box | Simplex]:
        """The coordinates of each parameter, whose bounds may depend on the others in `theta`."""
        return {name: self._chart(name, self._split(theta), len(theta)) for name in self.sizes}

    def checked(self, given: Mapping[str, Any]) -> Values:
        """The `given` values as lists, in the prior's order. It takes random numbers.

        Raises:
            ValueError: A name is unknown, or a value has the wrong size or lies outside the support of its prior.
        """
        if not hasattr(given, "items"):
            raise ValueError(f"parameters must map the names in prior() to values, got {type(given).__name__}")
        given = whole_vectors(given, self.sizes)
        refuse_unknown(given, self.sizes, "parameter")
        values = {name: as_numbers(name, given[name]) for name in self.sizes if name in given}
        for name, value in values.items():
            if len(value) != self.sizes[name]:
                raise ValueError(f"parameter {name!r} has {self.sizes[name]} values, got {len(value)}")
        drawn = self._split(self.sample(SUPPORT_DRAWS, values))
        for name, value in values.items():
            inside = laws.score(self._law(name, drawn, SUPPORT_DRAWS), drawn[name]) > -math.inf
            if not bool(inside.all()):
                shown = f"parameter {name!r} = {value[0] if len(value) == 1 else value}"
                advice = " for some values of the parameters that bound it; fix those too" * bool(inside.any())
                raise ValueError(f"{shown} lies outside the support of its prior{advice}")
        return values

    def _join(self, blocks: Any, count: int) -> Tensor:
        return torch.cat([self._like.new_zeros(count, 0), *blocks], 1)

    def _split(self, theta: Tensor) -> dict[str, Tensor]:
        return dict(zip(self.sizes, theta.split(list(self.sizes.values()), 1) if self.sizes else (), strict=True))

    def view(self, theta: Tensor) -> Parameters:
        return self._beside_fixed({name: block.contiguous() for name, block in self._split(theta).items()}, len(theta))

    def sample(self, count: int, given: Mapping[str, Any] | None = None) -> Tensor:
        """Draws from the prior, with the `given` parameters held fixed, at one value or at one for each row."""
        given = given or {}
        values: dict[str, Tensor] = {}
        if unknown := set(given) - set(self.sizes):
            raise ValueError(f"the model has no parameter {sorted(unknown)[0]!r}; it has {list(self.sizes)}")
        for name, size in self.sizes.items():
            if name not in given:
                values[name] = laws.draw(self._law(name, values, count), count)
                continue
            value = torch.as_tensor(given[name], dtype=self._like.dtype, device=self._like.device)
            if value.numel() != size and (value[:, None] if value.dim() == 1 else value).shape != (count, size):
                each = f", or the shape {(count, size)} with a row for each series" * (count > 1)
                raise ValueError(f"parameter {name!r} has {size} values{each}, got {value.numel()}")
            values[name] = value.reshape(-1, size).expand(count, size)
        return self._join(values.values(), count)

    def log_prior(self, theta: Tensor) -> Tensor:
        """The prior's log-density (N,) in natural units, in float64."""
        values, total = self._split(theta), theta.new_zeros(len(theta), dtype=torch.float64)
        for name, value in values.items():
            total = total + laws.score(self._law(name, values, len(theta)), value)
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

    def constrain(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """theta, and log |d theta / dz| (N,) in float64."""
        values: dict[str, Tensor] = {}
        total = z.new_zeros(len(z), dtype=torch.float64)
        blocks = z.to(self._like.dtype).split(self._widths, 1) if self.dim else ()
        for name, block in zip(self.sizes, blocks, strict=True):
            values[name], log_jacobian = self._chart(name, values, len(z)).constrain(block)
            total = total + log_jacobian
        return self._join(values.values(), len(z)), total

    def unconstrain(self, theta: Tensor) -> Tensor:
        """z in float64; NaN outside the prior's support."""
        values = self._split(theta)
        blocks = [self._chart(name, values, len(theta)).unconstrain(value) for name, value in values.items()]
        return self._join(blocks, len(theta)).double()

    def log_density(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """theta, and the prior's log-density (N,) of z in float64."""
        theta, log_jacobian = self.constrain(z)
        return theta, (self.log_prior(theta) + log_jacobian).nan_to_num(-math.inf, -math.inf, -math.inf)

    def log_marginals(self, z: Tensor) -> Tensor:
        """The prior's log-density (N, dim) of each coordinate of z; NaN for one whose law involves others."""
        found, columns = torch.full_like(z, math.nan), iter(range(self.dim))
        for name, width in zip(self.sizes, self._widths, strict=True):
            chart, own = self._charts.get(name), [next(columns) for _ in range(width)]
            law: Any = self._prior[name]
            law = law.base_dist if isinstance(law, torch.distributions.Independent) else law
            if isinstance(chart, Box) and getattr(law, "event_shape", None) == ():
                value, log_slopes = chart.stretch(z[:, own].to(self._like.dtype))
                found[:, own] = (call_model(law.log_prob, value) + log_slopes).double()
        return found
