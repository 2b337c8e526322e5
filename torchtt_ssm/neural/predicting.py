"""`infer` for a batch of windows, and the figures that `Trainer.test` makes of its results."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from torch.utils.data import DistributedSampler

from ..data.header import Header
from ..learning.applying import Case, inferred
from ..learning.setup import Setup
from ..models.pool import Track
from ..results.inferred import Inferred
from ..results.posterior import Posterior
from .windows import Window, observed, series_of, window_rows


def infer_windows(setup: Setup, batch: Sequence[Window], posterior: Posterior | None) -> Inferred:
    """The figures of each window's own rows, given its burn-in. A `posterior` replaces the values in `setup.fixed`."""
    if not isinstance(posterior, Posterior | None):
        raise TypeError(
            f"posterior must be a Posterior or None, got {type(posterior).__name__}; give values as "
            "HybridModule(model, parameters=...), or likewise to load_from_checkpoint"
        )
    header, *others = (Header.of(series_of(window)) for window in batch)
    if any(other.kind != header.kind for other in others):  # one table cannot hold their stamps, so it counts rows
        header = replace(header, kind="none", index_name="time")

    def case(label: str, window: Window) -> Case:
        stamps = header.labels(series_of(window), 0)[window.start - window.burn_in : window.stop]
        return Case(label, len(window), lambda like: Track(window_rows(window, like), stamps), window.burn_in)

    cases = list(map(case, _labels(batch), batch))
    return inferred(setup, cases, header, setup.fixed if posterior is None else posterior)


def warn_of_prior(setup: Setup, window: Window) -> None:
    """For a pooled module without a posterior. The few draws of training's last batch are too rough to serve as one."""
    with setup.drawing():
        free = setup.bind([], window_rows(window, setup.like)[0].step).model.parameters.names
    if free:
        warnings.warn(
            f"training pooled {free}, but each series is now averaged over their prior. To use what the training "
            "series say of them, set module.posterior = SequentialLearner(module.model).fit(training_series)",
            stacklevel=2,
        )


def _labels(batch: Sequence[Window]) -> list[str]:
    """Those of the series, with the steps of a window that is only a part; or else the positions in the batch."""
    labels = [
        f"{window.label}:{window.start + 1}-{window.stop}" if len(window) < len(series_of(window)) else window.label
        for window in batch
        if window.label is not None
    ]
    return labels if len(set(labels)) == len(batch) else [str(k + 1) for k in range(len(batch))]


class Score(NamedTuple):
    """Of one window."""

    log_evidence: float
    error: float
    reliable: bool
    rows: int  # those with an observation


def scores(batch: Sequence[Window], found: Inferred) -> list[Score]:
    columns = found.log_evidence.tolist(), found.error.tolist(), found.reliable.tolist()
    return list(map(Score, *columns, map(observed, batch)))


def without_padding(scored: list[Score], loader: Any) -> list[Score]:
    """This rank's scores, without the repeats by which a distributed sampler gives all ranks as many."""
    sampler = getattr(loader, "sampler", None)
    if not isinstance(sampler, DistributedSampler):
        return scored
    data: Any = sampler.dataset
    return scored[: len(range(sampler.rank, len(data), sampler.num_replicas))]


def summary(scored: Iterable[Score]) -> dict[str, float]:
    """The share of reliable windows, and the log evidence and its error for each observed row, if there is one."""
    log_evidence, errors, reliable, rows = zip(*scored, strict=True)
    found = {"test/reliable": sum(reliable) / len(reliable)}
    if count := sum(rows):
        found |= {"test/log_evidence": sum(log_evidence) / count, "test/error": math.hypot(*errors) / count}
    return found
