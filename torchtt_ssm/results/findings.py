"""The plain values that tables and figures are made from."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property

import numpy as np
import pandas as pd

from ..data.header import Header
from ..inference.adequacy import unknown_states
from ..inference.recursion import Diagnostics
from ..inference.states.problem import Problem
from ..models.calling.bound import BoundModel
from ..models.contract import ModelError

CROWDED, FEW = 8, 2  # of more coordinates than the first, pictures show only so many of each named entry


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
    auxiliary: Sequence[str] = ()  # the entries of the state that pictures leave out
    captions: Mapping[str, str] = field(default_factory=dict)  # in pictures, for the coordinates that have their own
    unknown_states: int = 0  # how many PIT values of a series its start may rule

    @classmethod
    def before_data(cls, problem: Problem, header: Header) -> "Findings":
        """The names alone, with no steps."""
        model, sizes = problem.model, state_sizes(problem.model)
        covariates, every = header.covariate_names, {**model.parameters.sizes, **sizes}
        captions = {
            name if len(covariates) == 1 else f"{name}[{j}]": f"{name}[{covariate}]"
            for name in _declared(model, "per_covariate", every)
            if every[name] == len(covariates)
            for j, covariate in enumerate(covariates)
        }
        return cls(
            header=header,
            labels=(),
            observations=np.empty((0, model.observation_dim)),
            history=(),
            parameter_names=tuple(model.parameters.names),
            state_names=model.state_names,
            state_sizes=sizes,
            categories=model.categories,
            has_particles=bool(problem.settings.particles),
            has_sampler=problem.settings.algorithm != "basic",
            auxiliary=_declared(model, "auxiliary_states", sizes),
            captions=captions,
            unknown_states=unknown_states(problem),
        )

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

    def probability_names(self) -> list[str]:
        """The columns for the probability of each value of each discrete coordinate."""
        pairs = zip(self.state_names, self.categories, strict=True)
        return [f"{name}_p{value}" for name, count in pairs for value in range(count)]

    @property
    def observed_names(self) -> list[str]:
        return observed_names(self.header, self.state_names)

    def caption(self, name: str) -> str:
        """What pictures call a parameter, or a coordinate of the state. Tables keep `name`."""
        return self.captions.get(name, name)

    @property
    def main_states(self) -> list[int]:
        """The coordinates of the entries that are not auxiliary; all, if there are no others."""
        entries = [name for name, size in self.state_sizes.items() for _ in range(size)]
        return [j for j, name in enumerate(entries) if name not in self.auxiliary] or list(range(len(self.state_names)))

    def shown_states(self, most: int) -> list[int]:
        """At most `most` of those. If they are many, an entry without captions gives only its first few."""
        chosen = self.main_states
        if self.state_sizes and len(chosen) > CROWDED:
            places = [place for size in self.state_sizes.values() for place in range(size)]
            chosen = [j for j in chosen if places[j] < FEW or self.state_names[j] in self.captions]
        return chosen[:most]

    def state_lines(self, coordinate: int) -> list[str]:
        """What pictures draw of a coordinate: itself, or the probabilities of its values. Of two, one says it all."""
        name = self.state_names[coordinate]
        shares = [f"{name}_p{value}" for value in range(self.categories[coordinate])]
        return shares[len(shares) == 2 :] or [name]


def _declared(model: BoundModel, attribute: str, names: Mapping[str, int]) -> list[str]:
    """Those of `names` that match the patterns in an attribute of the model."""
    patterns = getattr(model.module, attribute, ())
    patterns = [patterns] if isinstance(patterns, str) else patterns
    if not (isinstance(patterns, Collection) and all(isinstance(pattern, str) for pattern in patterns)):
        raise ModelError(f"the model's {attribute} must be a list of names, got {patterns!r:.60}")
    return [name for name in names if any(fnmatchcase(name, pattern) for pattern in patterns)]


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
