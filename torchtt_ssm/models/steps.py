"""Time as an axis: calling the model on many steps at once.

A model is written for one step, whose `t`, `time` and `dt` are numbers. `torch.func.vmap` runs the same code on a
stack of steps, in which each of these is a tensor without axes. A model that needs Python numbers then raises, as at
`math.cos(step.t)`, or takes another branch without a word, as at `step.t in {3, 4}`. So each step is compared once
with a plain call, and steps that differ are taken in a loop. So is the first step, which has no `previous`.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..transport.points import seeded
from . import laws
from .bound import BoundModel
from .contract import Step
from .datum import Datum
from .devices import trial
from .noise import complete

FEWEST_STACKED = 4  # steps; for fewer, vmap costs more than the calls that it saves
TRIAL_ROWS = 11
ROUNDING = 1000  # times the dtype's epsilon: how far the two ways of calling may differ

StepFunction = Callable[..., tuple[Tensor, ...]]
"""Takes a `Datum` and that step's slice of each array. It must not read a tensor's value or draw random numbers."""

_STACKABLE: "WeakKeyDictionary[BoundModel, WeakKeyDictionary[Datum, bool]]" = WeakKeyDictionary()


class Steps:
    """Consecutive steps of a series. Its methods must be called inside the model's context."""

    def __init__(self, model: BoundModel, data: Sequence[Datum]) -> None:
        self.data = data
        self._first = int(len(data) > 0 and data[0].step.t == 1)  # the steps that are not in the stack
        self._stack: dict[str, Tensor] = {}
        self._stackable = [False] * len(data)
        if len(data) - self._first >= FEWEST_STACKED and data[0].shared:
            self._stack = _stacked(data[self._first :])
            self._stackable[self._first :] = _compared(model, data[self._first :], self._stack)

    def __len__(self) -> int:
        return len(self.data)

    def map(self, function: StepFunction, first: int, *arrays: Tensor) -> Sequence[Tensor]:
        """The results of `function(data[first + k], *(array[k] for array in arrays))`, each stacked over k."""
        low, high = first, first + arrays[0].shape[0]
        split, parts = max(low, self._first), list[Sequence[Tensor]]()
        if high - split >= FEWEST_STACKED and all(self._stackable[split:high]):
            fields = {name: part[split - self._first : high - self._first] for name, part in self._stack.items()}
            if all(datum.present is None and not datum.empty for datum in self.data[split:high]):
                del fields["present"]
            with suppress(RuntimeError):  # the model may need numbers at these points, and not at the trial's
                parts, high = [_mapped(function, fields, *(array[split - low :] for array in arrays))], split
        calls = (function(self.data[k], *(array[k - low] for array in arrays)) for k in range(low, high))
        parts = [*([result[None] for result in results] for results in calls), *parts]
        return [torch.cat(results) for results in zip(*parts, strict=True)] if len(parts) > 1 else parts[0]


def _stacked(data: Sequence[Datum]) -> dict[str, Tensor]:
    """The fields of the steps and their observations, each with a leading axis for time."""
    y = torch.stack([datum.y for datum in data])
    numbers = [[datum.step.t, datum.step.time, datum.step.dt] for datum in data]
    t, time, dt = torch.tensor(numbers, dtype=torch.float64, device=y.device).T
    fields = {"y": y, "present": ~y.isnan(), "t": t.long(), "time": time, "dt": dt.to(y.dtype)}
    for name in ("covariates", "previous"):
        values = [getattr(datum.step, name) for datum in data]
        if all(value is not None for value in values):
            fields[name] = torch.stack(values)
    return fields


def _mapped(function: StepFunction, fields: dict[str, Tensor], *arrays: Tensor) -> tuple[Tensor, ...]:
    def one(own: dict[str, Tensor], *slices: Tensor) -> tuple[Tensor, ...]:
        step = Step(own["t"], own["time"], own["dt"], own.get("covariates"), own.get("previous"))  # type: ignore[arg-type]
        return function(Datum(step, own["y"], own.get("present"), False), *slices)

    found: tuple[Tensor, ...] = torch.func.vmap(one)(fields, *arrays)
    return found


def _compared(model: BoundModel, data: Sequence[Datum], stack: dict[str, Tensor]) -> list[bool]:
    """For each step, whether the model gives it the same densities in a stack as alone, at draws from the prior."""
    known = _STACKABLE.setdefault(model, WeakKeyDictionary())
    if (first := next((k for k, datum in enumerate(data) if datum not in known), None)) is not None:
        with torch.no_grad(), seeded(model.device, "steps"):
            p = model.parameters.view(model.parameters.sample(TRIAL_ROWS))
            before, after = (laws.draw(model.flat.initial(p), TRIAL_ROWS).to(model.dtype) for _ in range(2))

            def densities(datum: Datum) -> tuple[Tensor]:
                x, moved = complete(model.flat.transition(before, p, datum.step), after)
                seen = torch.zeros_like(moved)
                if not datum.empty:
                    law, y = model.flat.observation(x, p, datum.step), datum.y.expand(TRIAL_ROWS, -1)
                    seen = laws.score(law, y, datum.present)
                return (torch.cat([x, moved[:, None], seen[:, None]], 1),)

            try:
                with trial(model.device):
                    (together,) = _mapped(densities, {name: part[first:] for name, part in stack.items()})
            except Exception:  # whatever the model makes of tensors; a fault of its own is raised by the loop
                same = [False] * (len(data) - first)
            else:
                alone, slack = (
                    torch.stack([densities(d)[0] for d in data[first:]]),
                    ROUNDING * torch.finfo(model.dtype).eps,
                )
                close = together.to(alone.dtype).isclose(alone, slack, slack, equal_nan=True).flatten(1).all(1)
                same = (close & (together.dtype == alone.dtype)).tolist()
        known.update(zip(data[first:], same, strict=True))
    return [known[datum] for datum in data]
