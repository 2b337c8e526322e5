"""A block's filter between its turns, in a third to a fifth of its memory.

A step of the parameter layer holds several sets of filters at once, and in a large panel they are most of the memory.
"""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

from torch import Tensor

from ..ladder import Ladder


class Repeated(NamedTuple):
    """A tensor whose `axis` is that of the rows, and which is the same for all series: theta, or a Kalman gain."""

    part: Tensor
    axis: int
    times: int


def _rebuilt(tree: Any, change: Callable[[Any], Any]) -> Any:
    """Without what its objects have cached, and with each node that `change` has a replacement for replaced."""
    seen: dict[int, Any] = {}  # so that what was one tensor stays one

    def visit(node: Any) -> Any:
        if id(node) not in seen:
            found, kind = change(node), type(node)
            if found is None and is_dataclass(kind):
                found = kind(**{entry.name: visit(getattr(node, entry.name)) for entry in fields(kind) if entry.init})
            elif found is None and isinstance(node, tuple):
                found = getattr(kind, "_make", kind)(map(visit, node))
            seen[id(node)] = node if found is None else found
        return seen[id(node)]

    return visit(tree)


def rested(ladder: Ladder, series: int) -> Ladder:
    """For a block of this many `series`. Only the rung and the filter's name can be read until it is `woken`."""
    rows = len(ladder.theta)

    def small(node: Any) -> Any:
        if isinstance(node, Tensor) and series > 1 and rows in node.shape and 0 not in node.stride():
            axis = node.shape.index(rows)
            parts = node.unflatten(axis, (series, -1))
            if parts.equal(parts.narrow(axis, 0, 1).expand_as(parts)):
                return Repeated(parts.select(axis, 0).clone(), axis, series)
        if isinstance(node, Tensor) and node.untyped_storage().nbytes() > node.nbytes:
            return node.clone()  # a view would keep all that it is a part of
        return None

    found: Ladder = _rebuilt(ladder, small)
    return found


def woken(ladder: Ladder) -> Ladder:
    def whole(node: Any) -> Any:
        if isinstance(node, Repeated):
            return node.part.repeat([node.times if axis == node.axis else 1 for axis in range(node.part.dim())])
        return None

    found: Ladder = _rebuilt(ladder, whole)
    return found
