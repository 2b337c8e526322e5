"""What a state filter offers to the parameter layer.

A filter advances a batch of n rows, each with its own theta. It knows nothing of how theta was chosen.
"""

from typing import Any, NamedTuple, Protocol

from torch import Tensor

from ...models.datum import Datum
from .problem import Problem


class Accuracy(NamedTuple):
    """The squared error allowed at one step, averaged over the rows by `relevance` (n,), which sums to one."""

    tolerance: float
    relevance: Tensor


class Predictive(NamedTuple):
    """The law of y_t at Q weighted draws of x_t for each row, made before y_t was seen."""

    law: Any  # None if y_t is missing
    weights: Tensor  # (n, Q)
    undefined: Tensor  # (n, Q) where the model's density was NaN or +inf


class Increment(NamedTuple):
    """What one step found at each row. Vectors are (n,)."""

    log_likelihood: Tensor  # log p(y_t | y_1..y_{t-1}, theta), in float64
    error: Tensor  # the squared L2 distance between the square roots of the step's density and its target
    missed: Tensor  # the part of it that lies where that density has next to no mass
    chi_squared: Tensor
    predictive: Predictive
    surprise: Tensor  # () by how many standard deviations y_t moved x_{t-1}
    rank: int
    basis_size: int


class StateFilter(Protocol):
    """The immutable state after `t` steps. Callers provide the model's context and `no_grad`."""

    @property
    def t(self) -> int: ...

    def restart(self, theta: Tensor, guided: bool) -> "StateFilter":
        """Before the first step, at other rows (n, D). If `guided`, they may use what this pass has found."""

    def advance(self, problem: Problem, datum: Datum, accuracy: Accuracy) -> tuple["StateFilter", Increment]:
        """Absorb step t + 1."""

    def moments(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """The mean and the variance (n, m) of x_t, in natural units and float64."""
