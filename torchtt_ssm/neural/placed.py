"""A model that sees each step of a window as it is in the whole series, while the filters count from 1."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from torch import Tensor

from ..models.base import StateSpaceModel
from ..models.contract import Parameters, Prior, Step

FIELDS = {field.name: field.name for field in fields(Step)} | {"t": "number"}


@dataclass(frozen=True, eq=False)
class Excerpt(Step):
    """`t` counts within a window and its burn-in, and `number` within the series."""

    number: int = 0

    @classmethod
    def of(cls, step: Step, t: int, number: int) -> "Excerpt":
        return cls(t, step.time, step.dt, step.covariates, step.previous, number)


class _Shown(Step):
    """Reads each field of an excerpt only when the model does, since calls are shared as far as it reads none."""

    def __getattribute__(self, name: str) -> Any:
        own = object.__getattribute__(self, "__dict__")
        if name in FIELDS and "excerpt" in own:
            return getattr(own["excerpt"], FIELDS[name])
        return object.__getattribute__(self, name)


def _shown(step: Step) -> Step:
    view = object.__new__(_Shown)
    object.__setattr__(view, "excerpt", step)
    return view


class Placed(StateSpaceModel):
    def __init__(self, model: StateSpaceModel) -> None:
        super().__init__()
        self.model = model

    def prior(self) -> Prior:
        return self.model.prior()

    def initial(self, p: Parameters) -> Any:
        return self.model.initial(p)

    def transition(self, x: Tensor, p: Parameters, step: Step) -> Any:
        return self.model.transition(x, p, _shown(step))

    def observation(self, x: Tensor, p: Parameters, step: Step) -> Any:
        return self.model.observation(x, p, _shown(step))

    def forward(self, function: Callable[[], Tensor]) -> Tensor:
        """The way in for `functional_call`."""
        return function()
