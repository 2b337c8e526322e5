"""Everything a user can set about the inference."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, get_args, get_type_hints

from .limits import MAX_COUNT

if TYPE_CHECKING:
    from .tt.bases import Basis

MAX_RANK = 256
MAX_BASIS_SIZE = 1024
MAX_SAMPLES = MAX_COUNT


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to learn. Whatever is left as None adapts to the measured error.

    Args:
        target_ess: The accuracy asked for: the effective sample size of whole paths, as a fraction.
        budget: The work allowed for replays and refinement, in passes over the series. 0 turns both off.
        max_seconds: After this much wall time, a fit stops learning and returns the posterior so far, with its verdict.
        max_replay_steps: One update replays at most this many steps, and the rest follows in the next ones. Rows are
            not settled while that leaves their error too large.
        samples: The number of paths behind the summary and the verdict.
        filter: The method. auto picks the cheapest state filter that is accurate, and a filter's name asks for that
            one. joint is the paper's recursion: one train over the parameters and the states, with no replay.
        algorithm: squared is Algorithm 2; basic is Algorithm 1, which has no sampler and no verdict.
        preconditioner: The map before a train. none, linear and tempered are the paper's, and imply filter joint.
            conditional follows curves and funnels; under filter auto it asks for the state filter train.
        exponents: For tempered, the powers of the prior, the transition and the likelihood in the bridge.
        rank: The largest rank of a train.
        basis: The family of basis functions.
        basis_size: The number of basis functions for each coordinate.
        domain: For the bases other than hermite, the domain of a whitened coordinate.
        sweeps: The most sweeps of one cross approximation.
        sobol: Sample by scrambled Sobol points in place of random ones.
        particles: The size of the accompanying particle filter (Algorithm 3); 0 runs none.
        keep_history: Off, a run only filters and forecasts: there are no paths, no smoothing and no verdict.
        memory_mb: Batches are split so that their working arrays take about this much memory.
    """

    target_ess: float = 0.95
    budget: float = 100.0
    max_seconds: float | None = None
    samples: int = 2000
    filter: Literal[
        "auto", "joint", "kalman", "regimes", "gaussian", "train", "grid", "collapsed", "marginal", "points"
    ] = "auto"
    algorithm: Literal["squared", "basic"] = "squared"
    preconditioner: Literal["auto", "none", "linear", "conditional", "tempered"] = "auto"
    exponents: tuple[float, float, float] | None = None
    rank: int | None = None
    basis: Literal["hermite", "lagrange", "legendre", "fourier"] | None = None
    basis_size: int | None = None
    domain: Literal["bounded", "algebraic"] | None = None
    sweeps: int | None = None
    sobol: bool = False
    particles: int = 0
    keep_history: bool = True
    memory_mb: int = 256
    max_replay_steps: int | None = None

    def __post_init__(self) -> None:
        hints = get_type_hints(type(self))
        for name in ("filter", "algorithm", "preconditioner", "basis", "domain"):
            options = [option for part in get_args(hints[name]) for option in _literals(part)]
            if getattr(self, name) not in options:
                raise ValueError(f"{name} must be one of {options}, got {getattr(self, name)!r}")
        for name in ("sobol", "keep_history"):
            if not isinstance(getattr(self, name), bool):
                raise ValueError(f"{name} must be True or False, got {getattr(self, name)!r}")
        for name in ("target_ess", "budget"):
            if type(getattr(self, name)) not in (int, float):
                raise ValueError(f"{name} must be a number, got {getattr(self, name)!r}")
        if not 0 < self.target_ess < 1:
            raise ValueError(f"target_ess must lie between 0 and 1, got {self.target_ess}")
        if not self.budget >= 0:
            raise ValueError(f"budget must not be negative, got {self.budget}")
        if self.max_seconds is not None and not (type(self.max_seconds) in (int, float) and self.max_seconds > 0):
            raise ValueError(f"max_seconds must be a positive number, got {self.max_seconds!r}")
        limits = {"rank": (1, MAX_RANK), "basis_size": (2, MAX_BASIS_SIZE), "sweeps": (1, 100)}
        limits |= {"samples": (2, MAX_SAMPLES), "particles": (0, MAX_SAMPLES), "memory_mb": (1, 2**24)}
        limits |= {"max_replay_steps": (2, MAX_COUNT)}  # with one, a replay would never catch up
        for name, (low, high) in limits.items():
            value = getattr(self, name)
            adapts = value is None and getattr(Settings, name) is None
            if not adapts and not (type(value) is int and low <= value <= high):
                raise ValueError(f"{name} must be a whole number from {low} to {high:,}, got {value!r}")
        self._check_combination()

    def _check_combination(self) -> None:
        if self.exponents is not None:
            if self.preconditioner != "tempered":
                raise ValueError("exponents need preconditioner 'tempered'")
            if len(self.exponents) != 3 or not all(0 < power <= 1 for power in self.exponents):
                raise ValueError(f"exponents must be three numbers in (0, 1], got {self.exponents}")
        if self.domain is not None and self.basis in (None, "hermite"):
            raise ValueError("domain needs basis 'lagrange', 'legendre' or 'fourier'")
        if self.algorithm == "basic" and (self.particles or self.preconditioner in ("conditional", "tempered")):
            raise ValueError("algorithm 'basic' has no sampler: it takes no particles, and a linear map at most")
        if self.joint and self.filter not in ("auto", "joint"):
            name = "algorithm" if self.algorithm == "basic" else "preconditioner"
            raise ValueError(f"{name} {getattr(self, name)!r} belongs to filter 'joint', not to {self.filter!r}")

    @property
    def joint(self) -> bool:
        """Whether these settings ask for the paper's recursion."""
        maps = ("none", "linear", "tempered")
        return self.filter == "joint" or self.algorithm == "basic" or self.preconditioner in maps

    @property
    def adapts(self) -> bool:
        """Whether the filter and its trains are left to follow their measured error."""
        return self.filter == "auto" and not (self.rank or self.basis_size)

    @property
    def has_paths(self) -> bool:
        """Whether whole paths can be drawn, which needs a sampler and the history."""
        return self.algorithm != "basic" and self.keep_history

    @property
    def allowance(self) -> float:
        """The variance of the paths' log weights that `target_ess` allows."""
        return -math.log(self.target_ess)

    def make_basis(self, size: int) -> "Basis":
        """The basis for a whitened coordinate, with `size` functions unless `basis_size` is set."""
        from .tt import bases, domains  # here, so that the command line can list the settings without torch

        size = self.basis_size or (8 * math.ceil(size / 8) if self.basis == "lagrange" else size)
        if self.basis in (None, "hermite"):
            return bases.Hermite(size)
        domain = domains.Algebraic(3.0) if self.domain == "algebraic" else domains.Bounded(-5.0, 5.0)
        if self.basis == "lagrange":
            return bases.Lagrange(size, domain, points_per_element(size))
        return (bases.Legendre if self.basis == "legendre" else bases.Fourier)(size, domain)


def points_per_element(size: int) -> int:
    """The divisor of `size` nearest to 8, on a log scale."""
    return min((k for k in range(1, size + 1) if size % k == 0), key=lambda k: abs(math.log(k / 8)))


def _literals(hint: Any) -> tuple[Any, ...]:
    return (None,) if hint is type(None) else get_args(hint) or (hint,)
