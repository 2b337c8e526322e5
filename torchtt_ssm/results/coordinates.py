"""The parameters and the latest state as one list of coordinates, with their bounds and whether they have a density."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..inference.paths import Draws
from ..models.calling.bound import BoundModel
from ..models.calling.probing import FAULTS, Boxes, Kind
from ..models.distributions.supports import Bound, Box, Simplex

RESOLUTION = 1e-8  # of a value; draws that differ by less, or by a few roundings, count as one number
PRIOR_DRAWS = 16  # at which a bound must be the same to count as fixed


class Coordinate(NamedTuple):
    name: str
    low: float  # infinite where there is no bound, or where it moves with other parameters
    high: float
    boxed: bool = True  # whether the engine's unconstrained coordinate is this one's image under these bounds
    implied: bool = False  # whether it is the last share of a simplex
    fault: str = ""  # why it has no density


def parameter_coordinates(model: BoundModel) -> list[Coordinate]:
    """It must be called in the model's context, and takes random numbers."""
    space, found = model.parameters, list[Coordinate]()
    for name, chart in space.charts(space.sample(PRIOR_DRAWS)).items():
        own = space.names[len(found) : len(found) + space.sizes[name]]
        if isinstance(chart, Simplex):
            found += [Coordinate(share, 0.0, 1.0, boxed=False, implied=share == own[-1]) for share in own]
        else:
            found += _of_box(chart, own, model.like)
    return found


def state_coordinates(model: BoundModel, t: int) -> list[Coordinate]:
    box = model.states(t)
    parts = box.parts if isinstance(box, Boxes) else ((slice(None), box),)
    found = [entry for columns, part in parts for entry in _of_box(part, model.state_names[columns], model.like)]
    kinds: list[Kind] = ["discrete" if n else kind for kind, n in zip(model.kinds(t), model.categories, strict=True)]
    return [entry._replace(fault=FAULTS.get(kind, "")) for entry, kind in zip(found, kinds, strict=True)]


def _of_box(box: Box, names: Sequence[str], like: Tensor) -> list[Coordinate]:
    def side(bound: Bound, missing: float) -> list[tuple[float, bool]]:
        rows = torch.atleast_2d(like.new_zeros(len(names)) + (missing if bound is None else bound))
        fixed = (rows == rows[0]).all(0)
        return list(zip(rows[0].where(fixed, missing).tolist(), fixed.tolist(), strict=True))

    sides = zip(names, side(box.low, -math.inf), side(box.high, math.inf), strict=True)
    return [Coordinate(name, low, high, fixed and other) for name, (low, fixed), (high, other) in sides]


def noiseless(draws: Draws, columns: Sequence[int]) -> dict[int, str]:
    """Those of `columns` that are constant in the draws, or a linear function of earlier ones, each with its fault."""
    values, eps = draws.values[draws.weights > 0].double(), torch.finfo(draws.values.dtype).eps
    directions, faults = values.new_zeros(len(values), 0), {}
    for column in columns:
        centred = values[:, column] - values[:, column].mean()
        rest = centred - directions @ (centred @ directions)
        size, spread, left = torch.stack([values[:, column].norm(), centred.norm(), rest.norm()]).tolist()
        least = max(RESOLUTION, 8 * eps) * size
        if not spread > least:
            faults[column] = "has no noise"
        elif not left > max(least, math.sqrt(eps) * spread):
            faults[column] = "has no noise given the coordinates before it"
        else:
            directions = torch.cat([directions, rest[:, None] / left], 1)
    return faults
