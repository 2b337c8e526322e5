"""What is known before any data: the model, the settings and the device; and who is to blame for a failure."""

import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..inference.states.problem import InferenceError, Problem
from ..models.base import StateSpaceModel
from ..models.calling.bound import BoundModel
from ..models.calling.fixed import Values, with_values
from ..models.contract import ModelError, Step
from ..models.datum import Datum
from ..models.devices import CPU, arrival_device, moved
from ..models.pool import Pool, Track
from ..numerics.points import seeded
from ..runs.storage import RunError
from ..settings import Settings
from ..suggestions import refuse_unknown
from .clock import Clock

LIBRARIES = (Path(torch.__file__).parent, Path(__file__).parents[1])


def make_settings(values: dict[str, Any]) -> Settings:
    refuse_unknown(values, [entry.name for entry in fields(Settings)], "setting")
    values = {key: value.item() if isinstance(value, np.generic) else value for key, value in values.items()}
    values |= {key: tuple(map(float, value)) for key, value in values.items() if isinstance(value, list | tuple)}
    return Settings(**values)


@contextmanager
def blaming(t: int | str) -> Iterator[None]:
    """Inside, every failure names step `t`, and the line of the user's code that it came through."""
    try:
        yield
    except (InferenceError, RunError):
        raise
    except ModelError as error:
        raise ModelError(f"step {t}: {error}") from error
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)[2:]
        own = [frame for frame in frames if not any(map(Path(frame.filename).is_relative_to, LIBRARIES))]
        where = f" in {own[0].name}() at {Path(own[0].filename).name}:{own[0].lineno}" if own else ""
        raise InferenceError(f"step {t}: {type(error).__name__}{where}: {error}") from error


@dataclass(frozen=True, eq=False)
class Setup:
    """What is known before any data.

    Attributes:
        like: An empty tensor of the run's dtype, on its device.
        on_replay: It hears how many steps of a replay are done, and how many there are.
        stored: Whether the run is kept in a folder.
        fixed: The parameters that are not learned.
    """

    model: StateSpaceModel
    settings: Settings
    seed: int
    like: Tensor
    on_replay: Callable[[int, int], None] = lambda done, total: None
    clock: Clock = field(default_factory=Clock)
    stored: bool = False
    fixed: Values | None = None

    def __getstate__(self) -> dict[str, Any]:
        """The pickle holds no tensor of a GPU, so it outlives this process and also opens without one."""
        state = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return state | {"model": moved(self.model, CPU), "like": (self.like.dtype, self.device)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        dtype, device = state["like"]
        vars(self).update(state, like=torch.empty(0, dtype=dtype, device=arrival_device(device)))

    @property
    def device(self) -> torch.device:
        return self.like.device

    def to(self, device: torch.device) -> "Setup":
        return self if device == self.device else replace(self, like=torch.empty_like(self.like, device=device))

    @cached_property
    def options(self) -> dict[str, Any]:
        machine = {"dtype": str(self.like.dtype).removeprefix("torch."), "device": self.device.type}
        return {"seed": self.seed, **machine, **asdict(self.settings)} | ({"fix": self.fixed} if self.fixed else {})

    def bind(self, data: list[Datum], first: Step, tracks: Mapping[str, Track] | None = None) -> Problem:
        with blaming(1), seeded(self.like.device, self.seed, "bind"):
            model = BoundModel(with_values(self.model, self.fixed), self.like.dtype, self.like.device, first)
            with model.context(), torch.no_grad():
                model.check_repeatable(first)
            pool = None if tracks is None else Pool.of(model, tracks)
        return Problem(model, self.settings, data, self.seed, self.on_replay, self.clock.is_up, pool)
