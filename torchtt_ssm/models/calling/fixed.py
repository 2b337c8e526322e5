"""Parameters that are given a value, and so are not learned.

The values travel with a copy of the model, into snapshots and pickles. `ParameterSpace` leaves their names out of
theta, and hands the values to the model's methods and to the later priors beside it. The other parameters keep their
own priors, so fixing one says nothing of those that its prior depends on.
"""

import copy
import math
from collections.abc import Mapping
from typing import Any, TypeVar

import torch

from ..contract import Model

M = TypeVar("M", bound=Model)
Values = dict[str, list[float]]  # by the names in `prior()`; a scalar is a list of one
ATTRIBUTE = "_fixed_parameters"


def fixed_values(model: Model) -> Values:
    return vars(model).get(ATTRIBUTE, {})


def with_values(model: M, values: Values | None) -> M:
    """A model that shares the weights of `model`, and holds these parameters fixed."""
    if not values:
        return model
    copied = copy.copy(model)
    vars(copied)[ATTRIBUTE] = values
    return copied


def as_numbers(name: str, value: Any) -> list[float]:
    """A number, or a sequence, array or tensor of them, as a flat list."""
    try:
        numbers = torch.as_tensor(value, dtype=torch.float64, device="cpu").flatten().tolist()
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"parameter {name!r} must be a number or a vector of numbers, got {value!r:.60}") from None
    if not all(map(math.isfinite, numbers)):
        raise ValueError(f"parameter {name!r} must be finite, got {value!r:.60}")
    return numbers


def whole_vectors(given: Mapping[str, Any], sizes: Mapping[str, int]) -> dict[str, Any]:
    """`given`, with cells such as `beta[0]` and `beta[1]`, as the tables name them, joined into their vector."""
    found = dict(given.items())
    for name, size in sizes.items():
        cells = [f"{name}[{j}]" for j in range(size)]
        if size == 1 or name in found or not any(cell in found for cell in cells):
            continue
        if lacking := [cell for cell in cells if cell not in found]:
            raise ValueError(f"parameter {name!r} can only be fixed as a whole, and {lacking[0]} has no value")
        found[name] = [number for cell in cells for number in as_numbers(cell, found.pop(cell))]
    return found
