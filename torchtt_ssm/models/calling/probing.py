"""Finding a model's layout, and its mistakes, by calling each method once."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ..contract import Model, ModelError, Parameters, Step
from ..devices import call_model
from ..distributions import guards, laws
from ..distributions.named import HINT, Part, block, is_law, owner, resolve
from ..distributions.noise import noisy_cells
from ..distributions.simulators import Simulator
from ..distributions.supports import Box, coordinates, is_discrete, states_support
from .flat import FlatModel, entries_of
from .stacks import as_seen

MAX_STATES = 128  # the coordinates to which a transition adds noise
MAX_COORDINATES = 4096  # with those that follow them without noise, such as a network's memory

Kind = Literal["noisy", "discrete", "count", "simulated", "determined"]
"""How a coordinate arises: from a continuous law with a density, from a `Categorical` or `Bernoulli`, from another law
of whole numbers, from a law that has no `log_prob`, or without noise."""

DETERMINED: Kind = "determined"
FAULTS: dict[Kind, str] = {  # why a coordinate of each kind has no density
    "discrete": "is discrete",
    "count": "is a whole number",
    "simulated": "can only be simulated",
    "determined": "has no noise",
}


@dataclass(frozen=True, eq=False)
class Boxes(Box):
    """A box for each entry of a state, of which some are bounded."""

    parts: tuple[tuple[slice, Box], ...] = ()

    @property
    def free(self) -> bool:
        return False

    def constrain(self, z: Tensor) -> tuple[Tensor, Tensor]:
        values, log_jacobians = zip(*(box.constrain(z[:, columns]) for columns, box in self.parts), strict=True)
        return torch.cat(values, 1), torch.stack(log_jacobians).sum(0)

    def unconstrain(self, value: Tensor) -> Tensor:
        return torch.cat([box.unconstrain(value[:, columns]) for columns, box in self.parts], 1)


class Entry(NamedTuple):
    """What one call showed of an entry."""

    value: Tensor  # a draw (N, k)
    kinds: tuple[Kind, ...]
    categories: int
    box: Box
    wrapped: bool = True  # whether it is anything but a continuous law, so that even a plain model needs a `NamedLaw`

    @property
    def whole(self) -> bool:
        """Whether it is drawn, and takes whole numbers only."""
        return self.kinds[0] in ("discrete", "count") or (self.kinds[0] == "simulated" and _all_whole(self.value))


class Probe(NamedTuple):
    flat: FlatModel
    first: dict[str, Entry]  # of initial()
    later: dict[str, Entry]  # of transition(), in the same order
    observed: Entry


def probe(module: Model, p: Parameters, count: int, step: Step, like: Tensor) -> Probe:
    """`p` holds `count` rows."""
    first = _entries("initial", call_model(module.initial, p), count, None, like)
    ends = list(accumulate((len(entry.kinds) for entry in first.values()), initial=0))
    if ends[-1] > MAX_COORDINATES:
        raise ModelError(f"the state has {ends[-1]:,} coordinates; the limit is {MAX_COORDINATES:,}")
    columns = {name: slice(*ends[k : k + 2]) for k, name in enumerate(first)}
    flat = FlatModel(module, columns, like)
    returned = call_model(module.transition, flat.view(_joined(first)), p, as_seen(step))
    later = _entries("transition", returned, count, first, like)
    if (noisy := sum(kind != DETERMINED for entry in later.values() for kind in entry.kinds)) > MAX_STATES:
        raise ModelError(f"the state has {noisy} coordinates with noise; the limit is {MAX_STATES}")
    for name in columns:
        kinds = {*first[name].kinds, *later[name].kinds}
        if {"noisy", "discrete"} <= kinds:
            raise ModelError(f"{owner('transition', name)} and initial() must both be discrete, or both continuous")
        if kinds & {"count", "simulated"}:  # the other law may leave the categories of a discrete one
            first[name], later[name] = _without_categories(first[name]), _without_categories(later[name])
    law = flat.observation(_joined(later), p, step)
    y, scored = _drawn("observation", "", law, count, None, like)
    if not scored:
        raise ModelError(
            f"observation() returned a {type(law).__name__} without log_prob(). Only initial() and transition() may "
            "be simulators; draw the simulated quantity as a state, and observe it through a law that has a density"
        )
    observed = Entry(y, _kinds(law, y.to(like.dtype)), 0, Box())
    entries = {"initial": first, "transition": later}
    simulated = {
        method: frozenset(name for name, entry in found.items() if "simulated" in entry.kinds)
        for method, found in entries.items()
    }
    wrapped = any(entry.wrapped for found in entries.values() for entry in found.values())
    return Probe(FlatModel(module, columns, like, wrapped, simulated), first, later, observed)


def _without_categories(entry: Entry) -> Entry:
    count: Kind = "count"
    return entry._replace(kinds=(count,) * len(entry.kinds), categories=0) if entry.categories else entry


def box_of(entries: Mapping[str, Entry], columns: Mapping[str, slice]) -> Box:
    """The coordinates of the whole state."""
    boxes = [entry.box for entry in entries.values()]
    if len(boxes) == 1 or all(box.free for box in boxes):
        return boxes[0]
    return Boxes(parts=tuple(zip(columns.values(), boxes, strict=True)))


def _joined(entries: Mapping[str, Entry]) -> Tensor:
    return torch.cat([entry.value for entry in entries.values()], 1)


def _entries(
    method: str, returned: Any, count: int, expected: Mapping[str, Entry] | None, like: Tensor
) -> dict[str, Entry]:
    found: dict[str, Entry] = {}
    for name, entry in entries_of(method, returned, expected).items():
        width = None if expected is None else len(expected[name].kinds)
        if name:
            entry = resolve(method, name, entry, {key: earlier.value for key, earlier in found.items()})
        if not is_law(entry) and (name or (method == "initial" and isinstance(entry, Tensor | float | int))):
            value = block(method, name, entry, count, width, like)
            found[name] = Entry(value, (DETERMINED,) * value.shape[1], 0, Box())
            continue
        found[name] = _entry(owner(method, name), entry, *_drawn(method, name, entry, count, width, like), like)
    return {name: found[name] for name in expected or found}


def _entry(source: str, law: Any, drawn: Tensor, scored: bool, like: Tensor) -> Entry:
    """What a state's law shows, given its draws (N, k) and whether it has a `log_prob`."""
    value, width = drawn.to(like.dtype), drawn.shape[1]
    kind: Kind
    if not scored:
        kind, categories = "simulated", 0
    elif categories := Part("", slice(0, width), law).categories:
        kind, value = "discrete", value.nan_to_num(0.0)  # the model may use it as an index
    elif is_discrete(law) or (not states_support(law) and _all_whole(value)):
        kind = "count"
    else:
        return Entry(value, _kinds(law, value), 0, _box(source, law, like), wrapped=False)
    return Entry(value, (kind,) * width, categories, Box())


def _kinds(law: Any, value: Tensor) -> tuple[Kind, ...]:
    """Of a law that has a `log_prob`."""
    if is_discrete(law):
        count: Kind = "count"
        return (count,) * value.shape[1]
    return tuple("noisy" if noisy else "determined" for noisy in noisy_cells(law, value).any(0).tolist())


def _all_whole(value: Tensor) -> bool:
    """Large floats are all whole, and so show nothing."""
    telling = value[value.abs() < torch.finfo(value.dtype).eps ** -0.75]
    return len(telling) > 0 and telling.equal(telling.round())


def _box(source: str, law: Any, like: Tensor) -> Box:
    """An entry's coordinates. A bound that differs between rows is left to the density to enforce."""
    box = coordinates(law, f"the law from {source}", like)
    if not isinstance(box, Box):
        raise ModelError(f"{source} returned a law on a simplex; model unconstrained states and apply softmax")
    ends = []
    for end in (box.low, box.high):
        if isinstance(end, Tensor) and end.dim() > 1:
            end = end[0] if end.dim() == 2 and bool((end == end[0]).all()) else None
        ends.append(end)
    return Box(*ends)


def _drawn(method: str, name: str, law: Any, count: int, width: int | None, like: Tensor) -> tuple[Tensor, bool]:
    """Draws (count, width) from a law, and whether it has a density. The shapes of both are checked."""
    source = owner(method, name)
    if not is_law(law):
        raise ModelError(f"{source} must return a law with sample() and log_prob(), got {type(law).__name__}")
    simulator = Simulator(law, like)
    try:
        first = guards.sample(law) if hasattr(law, "log_prob") else simulator.sample()
    except NotImplementedError:
        raise ModelError(f"{source} returned a {type(law).__name__}, which cannot sample") from None
    except RuntimeError as error:
        raise ModelError(f"the law from {source} failed to draw: {error}{HINT}") from error
    first = first if isinstance(first, Tensor) else simulator.sample()
    shape = tuple(first.shape)
    last = shape[-1] if shape else 1
    if shape[:-1] not in ((), (1,), (count,)) or last != (width or last):
        raise ModelError(
            f"{source} must {'be' if name else 'return'} a law of shape (N, {width or 'k'}) for N rows, "
            f"got {shape} for N = {count}; states are (N, m) and scalar parameters are (N, 1){HINT}"
        )
    if (terms := _log_prob(law, first.expand(count, last))) is None:
        return simulator.draw(count), False
    if terms.shape not in ((count,), (count, last)):
        raise ModelError(f"the log_prob of the law from {source} must have shape (N,), got {tuple(terms.shape)}")
    return laws.draw(law, count), True


def _log_prob(law: Any, value: Tensor) -> Tensor | None:
    """None if the law has no such method, or one that is not implemented."""
    try:
        return call_model(law.log_prob, value.nan_to_num(0)) if hasattr(law, "log_prob") else None
    except NotImplementedError:
        return None
