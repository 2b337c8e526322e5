"""The plain values that tables and figures are made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..data.header import Header
from ..inference.recursion import Diagnostics
from ..models.calling.bound import BoundModel
from ..models.contract import ModelError


@dataclass(frozen=True, eq=False)
class Findings:
    """The data of steps 1..t, what each step found, and the names that go with them."""

    header: Header
    labels: Sequence[float]
    observations: np.ndarray  # (t, n), NaN where missing
    history: Sequence[Diagnostics]
    parameter_names: Sequence[str]
    state_names: Sequence[str]
    state_sizes: Mapping[str, int]  # of each entry of a named state; empty for a plain model
    categories: Sequence[int]  # how many values each coordinate takes, if it is discrete; else zero
    has_particles: bool
    has_sampler: bool
    lengths: Mapping[str, int] | None = None  # of a panel's series, whose rows these are, one series after another

    @property
    def t(self) -> int:
        return len(self.history)

    @cached_property
    def index(self) -> pd.Index:
        return self.header.index(self.labels)

    @property
    def series(self) -> np.ndarray | None:
        """In a panel, the label of each row's series."""
        return None if self.lengths is None else np.repeat(list(self.lengths), list(self.lengths.values()))

    def probability_names(self, state: str | None = None) -> list[str]:
        """The columns for the probability of each value of a discrete coordinate, or of all."""
        pairs = zip(self.state_names, self.categories, strict=True)
        return [f"{name}_p{value}" for name, count in pairs if state in (None, name) for value in range(count)]

    @property
    def observed_names(self) -> list[str]:
        return observed_names(self.header, self.state_names)


def observed_names(header: Header, state_names: Sequence[str]) -> list[str]:
    """The user's column names, or y1..yn if those repeat or are also the names of states."""
    names = header.names
    distinct = len(set(names) - set(state_names)) == len(names)
    return list(names) if distinct else [f"y{j + 1}" for j in range(len(names))]


def state_sizes(model: BoundModel) -> dict[str, int]:
    return {name: columns.stop - columns.start for name, columns in model.flat.columns.items() if name}


def check_names(model: BoundModel) -> None:
    if shared := set(model.parameters.names) & set(model.state_names):
        raise ModelError(f"prior() has a parameter {min(shared)!r}, which is a state's name in the results; rename it")
