"""Comparing posteriors and stored runs. A stored run is read as it stands: no model is loaded and nothing is fitted."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..results.comparison import Comparison, Entry, standard_error
from ..results.posterior import Posterior
from .folder import SAMPLES, SUMMARY
from .recorder import read_run
from .storage import RunError

Fit = Posterior | str | os.PathLike[str]


def compare(*fits: Fit | Sequence[Fit] | Mapping[str, Fit]) -> Comparison:
    """Compare models by their evidence.

    Args:
        fits: Posteriors or run folders: several, a list of them, or a dictionary of them by name.

    Raises:
        DataError: They were not fitted to the same observations.
    """
    given: Any = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    items = list(given.values()) if isinstance(given, Mapping) else list(given)
    for fit in items:
        if not isinstance(fit, Posterior | str | os.PathLike):
            raise TypeError(f"compare takes posteriors and run folders, not {type(fit).__name__}")
    names = list(map(str, given)) if isinstance(given, Mapping) else _names(items)
    entries = [Entry.of(fit) if isinstance(fit, Posterior) else _stored(Path(fit).expanduser()) for fit in items]
    return Comparison(dict(zip(names, entries, strict=True)))


def _names(fits: Sequence[Fit]) -> list[str]:
    """A folder's name, or its path where names repeat; a number for a posterior."""
    paths = [f"model {k}" if isinstance(fit, Posterior) else os.path.normpath(fit) for k, fit in enumerate(fits, 1)]
    if len({os.path.realpath(path) for path in paths}) < len(paths):
        raise ValueError("a run is named twice; name each once")
    short = [os.path.basename(os.path.abspath(path)) for path in paths]
    return short if len(set(short)) == len(short) else paths


def _stored(folder: Path) -> Entry:
    record = read_run(folder, torch.device("cpu")).record
    unfinished = RunError(f"{folder} has not ended, so it has no verdict; finish it with fit --resume")
    if not (folder / SUMMARY).exists():
        raise unfinished
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
        if summary["steps"] != len(record.history):
            raise unfinished
        error = math.nan
        if summary["ess"] is not None:
            error = standard_error(summary["ess"], _count_paths(folder, record.facts.options["samples"]))
        evidence = math.nan if summary["log_evidence"] is None else summary["log_evidence"]
        verdict = bool(summary["reliable"]), list(summary["warnings"])
    except (ValueError, KeyError, TypeError) as cause:
        raise RunError(f"{folder / SUMMARY} is damaged; fit --resume writes it again") from cause
    parts = [(record.series, record.labels)] if record.series is not None else list((record.panel or {}).values())
    values = np.vstack([series.values[: len(record.history)] for series, _ in parts])
    labels = [label for _, own in parts for label in own[: len(record.history)]]
    lengths = {name: len(own[: len(record.history)]) for name, (_, own) in (record.panel or {}).items()}
    if lengths != summary.get("series", {}):
        raise unfinished
    running = [step.log_evidence for step in record.history]
    data = record.facts.header, labels, values.astype(record.facts.options["dtype"])
    return Entry(*data, running, evidence, error, *verdict, lengths or None)


def _count_paths(folder: Path, asked: int) -> int:
    """Fewer paths than were `asked` for may have been drawn. Their file is large, and may have been removed."""
    if not (folder / SAMPLES).exists():
        return asked
    try:
        with (folder / SAMPLES).open("rb") as file, np.load(file) as samples:
            return len(samples["log_weights"])
    except Exception as cause:  # what a broken archive raises depends on where it is broken
        raise RunError(f"{folder / SAMPLES} is damaged; fit --resume writes it again") from cause
