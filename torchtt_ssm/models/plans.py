"""The steps that a simulation is asked for: their number, their times and their covariates, for one series or many."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..limits import check_size


@dataclass(frozen=True, eq=False)
class Plan:
    """What `StateSpaceModel.simulate` was given, checked, and in float64 on the CPU.

    Attributes:
        steps: T.
        series: B, or None for one series whose results have no axis for it.
        times: (B, T), or (1, T) if the series share them.
        covariates: (B, T, c), or (1, T, c) if the series share them.
    """

    steps: int
    series: int | None
    times: Tensor | None
    covariates: Tensor | None

    @classmethod
    def of(cls, steps: int, series: int | None, times: Any, covariates: Any) -> "Plan":
        check_size(cls(steps, series, None, None).sizes)
        own_times, own_covariates = _rank(times) > 1, _rank(covariates) > 2
        stamps, rows = _shared(steps, None if own_times else times, None if own_covariates else covariates)
        if own_times:
            stamps, series = _own_times(times, steps), len(times) if series is None else series
        if own_covariates:
            rows, series = _own_covariates(covariates, steps), len(covariates) if series is None else series
        for name, given in (("times", stamps), ("covariates", rows)):
            if given is not None and len(given) not in (1, series):
                raise ValueError(f"{name} has a first axis of {len(given)}, but there are {series} series")
        return cls(steps, series, stamps, rows)

    @property
    def sizes(self) -> dict[str, int]:
        return {"steps": self.steps} | ({} if self.series is None else {"series": self.series})

    @property
    def shared(self) -> bool:
        """Whether all series have the same steps."""
        return all(given is None or len(given) == 1 for given in (self.times, self.covariates))

    def of_series(self, k: int, steps: int | None = None) -> tuple[Tensor | None, Tensor | None]:
        """The times and the covariates of the k-th series, or of its first `steps`."""
        times, covariates = (
            None if given is None else given[k % len(given), :steps] for given in (self.times, self.covariates)
        )
        return times, covariates


def _rank(given: Any) -> int:
    return 1 + _rank(given[0]) if isinstance(given, list | tuple) and given else getattr(given, "ndim", 0)


def _shared(steps: int, times: Any, covariates: Any) -> tuple[Tensor | None, Tensor | None]:
    if times is None and covariates is None:
        return None, None
    from ..data.series import as_series  # It loads pandas, which a model does not otherwise need.

    found = as_series(np.zeros(steps), times=times, covariates=covariates)
    stamps, rows = (None if part is None else _tensor(part)[None] for part in (found.times, found.covariates))
    return stamps, rows


def _own_times(times: Any, steps: int) -> Tensor:
    from ..data.series import as_index, time_stamps

    given = _stacked(times, "times")
    if given.shape[1:] not in ((steps,), (steps, 1)):
        raise ValueError(f"times must have shape ({steps},), or (B, {steps}) for B series, not {given.shape}")
    stamps = _tensor(time_stamps(as_index(given.ravel(), "times"))).view(len(given), steps)
    _refuse(~stamps.isfinite(), "times must be finite")
    _refuse(stamps.diff(prepend=stamps[:, :1]) < 0, "times must not decrease")
    return stamps


def _own_covariates(covariates: Any, steps: int) -> Tensor:
    given = _stacked(covariates, "covariates")
    if given.ndim != 3 or given.shape[1] != steps or not given.shape[2]:
        raise ValueError(f"covariates for B series must have shape (B, {steps}, c), not {given.shape}")
    rows = _tensor(given.astype(np.float64))
    _refuse(~rows.isfinite().all(2), "covariates must be finite")
    return rows


def _stacked(given: Any, name: str) -> np.ndarray:
    if isinstance(given, Tensor):
        return given.detach().cpu().double().numpy()
    if not isinstance(given, list | tuple) or not any(hasattr(part, "ndim") for part in given):
        return np.asarray(given)
    parts = [_stacked(part, name) for part in given]
    if len({part.shape for part in parts}) > 1:
        raise ValueError(f"the {name} of all series must have one shape")
    return np.stack(parts)


def _tensor(values: np.ndarray) -> Tensor:
    return torch.tensor(np.ascontiguousarray(values), dtype=torch.float64, device="cpu")


def _refuse(faults: Tensor, rule: str) -> None:
    """`faults` is (B, T)."""
    if bool(faults.any()):
        series, step = faults.nonzero()[0].tolist()
        raise ValueError(f"{rule}, which fails at step {step + 1} of the series with index {series}")
