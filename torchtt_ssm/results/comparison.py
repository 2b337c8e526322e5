"""Models side by side, by their evidence on the same data."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..data.header import Header
from ..data.series import DataError
from .posterior import Posterior
from .text import aligned, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ROUNDING = 1e-12  # the relative difference that reading or standardising the same numbers twice can leave
CLOSE_SDS = 3  # evidences within so many of their joint errors are not ranked by them


@dataclass(frozen=True, eq=False)
class Entry:
    """What a comparison needs of one fit."""

    header: Header
    labels: Sequence[float]
    observations: np.ndarray  # (t, n)
    running: Sequence[float]  # the log evidence as each step found it
    log_evidence: float
    error: float  # its standard error; NaN without paths
    reliable: bool
    warnings: Sequence[str]
    lengths: Mapping[str, int] | None = None  # of a panel's series, whose rows `labels` and `observations` hold

    @classmethod
    def of(cls, posterior: Posterior) -> "Entry":
        found, verdict = posterior.findings, posterior.verdict
        evidence, error = posterior.log_evidence, math.nan
        if posterior.estimate.has_paths:
            paths = posterior.paths
            evidence, error = paths.log_evidence, standard_error(paths.ess, len(paths.log_weights))
        running, warnings = [step.log_evidence for step in posterior.history], [*verdict.reasons, *verdict.notes]
        data = found.header, found.labels, found.observations
        return cls(*data, running, evidence, error, verdict.reliable, warnings, found.lengths)

    @property
    def index(self) -> pd.Index:
        """That of the steps."""
        if self.lengths is None:
            return self.header.index(self.labels)
        return pd.RangeIndex(1, len(self.running) + 1, name="row of each series")

    def observed(self) -> "Entry":
        """Without the rows at which nothing was observed."""
        seen = ~np.isnan(self.observations).all(1)
        entry = replace(self, labels=list(compress(self.labels, seen)), observations=self.observations[seen])
        if self.lengths is None:
            return replace(entry, running=list(compress(self.running, seen)))
        counts = [int(part.sum()) for part in np.split(seen, np.cumsum([*self.lengths.values()]))]
        return replace(entry, lengths=dict(zip(self.lengths, counts, strict=False)))

    def in_order_of(self, names: Iterable[str]) -> "Entry":
        """A panel with its series in another order."""
        lengths = self.lengths or {}
        places = dict(zip(lengths, np.split(np.arange(len(self.labels)), np.cumsum([*lengths.values()])), strict=False))
        rows = np.concatenate([places[name] for name in names])
        return replace(self, labels=[self.labels[k] for k in rows], observations=self.observations[rows])


def standard_error(ess: float, count: int) -> float:
    """That of the log of the mean of `count` weights, whose effective share is `ess`."""
    return math.sqrt(max(1 / ess - 1, 0) / count) if ess > 0 else math.nan


class Comparison:
    """Fits of several models to the same data.

    Attributes:
        table: A row for each model, the best first: `log_evidence`, its Monte Carlo `error`, the `log_bayes_factor`
            against the best, the posterior `probability` under equal prior odds, `reliable` and `warnings`.
        log_bayes_factors: A column for each model: its step-by-step log evidence less that of the best.
    """

    def __init__(self, entries: Mapping[str, Entry]) -> None:
        if len(entries) < 2:
            raise ValueError(f"a comparison needs at least two fits, got {len(entries)}")
        if (
            len({len(entry.labels) for entry in entries.values()}) > 1
        ):  # Only some models add a calendar's absent steps.
            entries = {name: entry.observed() for name, entry in entries.items()}
        (first, one), *others = entries.items()
        for name, other in others:
            if (difference := _difference(one, other)) is not None:
                raise DataError(
                    f"{first} and {name} were fitted to different data, so their evidence cannot be compared: "
                    f"{difference}. Fit both to the same rows and columns, with the same transform and standardisation"
                )
        keys = ["log_evidence", "error", "reliable", "warnings"]
        rows = [(each.log_evidence, each.error, each.reliable, "; ".join(each.warnings)) for each in entries.values()]
        table = pd.DataFrame(rows, pd.Index(list(entries), name="model"), keys)
        table = table.sort_values("log_evidence", ascending=False, kind="stable")
        factors = table["log_evidence"] - table["log_evidence"].iloc[0]
        table.insert(2, "log_bayes_factor", factors)
        table.insert(3, "probability", np.exp(factors) / np.exp(factors).sum())
        stamped = next((each for each in entries.values() if each.header.kind != "none"), one)
        stamped = max([stamped, *entries.values()], key=lambda each: len(each.running))  # A panel's steps may differ.
        running = pd.DataFrame({k: pd.Series(entries[k].running) for k in table.index}).ffill().set_axis(stamped.index)
        self.table, self.log_bayes_factors = table, running.sub(running.iloc[:, 0].to_numpy(), axis=0)

    @property
    def notes(self) -> list[str]:
        """What limits the ranking."""
        table, notes = self.table, []
        if doubtful := table.index[~table["reliable"]].tolist():
            notes.append(f"{', '.join(doubtful)}: NOT reliable, so the error may be larger, and every probability off")
        errors = np.hypot(table["error"], table["error"].iloc[0])
        if close := table.index[1:][(-table["log_bayes_factor"] < CLOSE_SDS * errors).iloc[1:]].tolist():
            notes.append(f"{', '.join(close)}: within the Monte Carlo error of {table.index[0]}")
        return notes + [f"{name}: {text}" for name, text in table["warnings"].items() if text]

    def __str__(self) -> str:
        figures = {"log_evidence": ".2f", "error": ".3f", "log_bayes_factor": ".2f", "probability": ".3g"}
        rows = [["model", "log evidence", "error", "log Bayes factor", "probability", "verdict"]]
        for name, row in self.table.iterrows():
            cells = [number(row[key], pattern) for key, pattern in figures.items()]
            rows.append([str(name), *cells, "reliable" if row["reliable"] else "NOT reliable"])
        return "\n".join([*aligned(rows), *(f"- {note}" for note in self.notes)])

    __repr__ = __str__

    def plot(self) -> "Figure":
        """The log Bayes factors against the best model, as the data arrived."""
        from .plots import bayes_factors

        return bayes_factors(self.log_bayes_factors, self.table)


def _difference(one: Entry, other: Entry) -> str | None:
    """The first way in which two fits' observations differ. Covariates are part of a model, and may."""
    if one.lengths != other.lengths:
        both = one.lengths and other.lengths
        return "their series differ in labels or lengths" if both else "one is a panel, and the other a single series"
    other = other if one.lengths is None else other.in_order_of(one.lengths)
    a, b = one.observations, other.observations
    if a.shape != b.shape:
        return "they have {} and {} steps, of {} and {} column(s)".format(*np.transpose([a.shape, b.shape]).ravel())
    if np.float32 in (a.dtype, b.dtype):
        a, b = a.astype(np.float32), b.astype(np.float32)
    same = np.isclose(a, b, rtol=ROUNDING, atol=0, equal_nan=True)
    if not same.all():
        t, j = np.argwhere(~same)[0]
        return f"{'row' if one.lengths else 'step'} {t + 1} has {a[t, j]:.10g} in one and {b[t, j]:.10g} in the other"
    if one.header.kind == other.header.kind and list(one.labels) != list(other.labels):
        return "their time stamps differ"
    return None
