"""The record: the part of a checkpoint that is the user's. It holds plain values and arrays, and names no class.

docs/cli.md has its schema. A key may be added to `options`, `header` or a row's `figures` without a new version,
since a reader gives a missing one its default. Any other change needs a new version and a migration.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, asdict, dataclass, fields
from pathlib import Path
from typing import Any, get_origin

import numpy as np
import torch

from ...data.header import Header
from ...data.panel import rows_by_label
from ...data.series import Series, Standardization
from ...inference.recursion import Diagnostics
from ...models.datum import Datum
from ...models.pool import Track
from ..events import Tail
from ..identity import Identity
from ..storage import check_version

PANEL_VERSION = 1
Row = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Facts:
    """What the record says of the run as a whole."""

    identity: Identity
    options: dict[str, Any]  # the seed, the dtype and the settings
    header: Header
    seconds: float
    finished: bool  # whether `fit` ended at the last step


@dataclass(frozen=True, eq=False)
class Record:
    """A record that has been read. `series` has a time stamp for each step, even if the user gave none.

    A pooled run has its data in `panel`: each series with its labels, also the rows that it has yet to take.
    """

    facts: Facts
    series: Series | None
    labels: list[float]
    history: list[Diagnostics]
    events: Tail
    panel: dict[str, tuple[Series, list[float]]] | None = None


def rows(data: Sequence[Datum], labels: Sequence[float], history: Sequence[Diagnostics]) -> list[Row]:
    """The rows of some steps of one series."""
    return [row | more for row, more in zip(_observed(data, labels), figures(history), strict=True)]


def figures(history: Sequence[Diagnostics]) -> list[Row]:
    """The rows of some steps of a panel."""
    return [{"figures": _values(step)} for step in history]


def panel(tracks: Mapping[str, Track]) -> dict[str, Any]:
    """A panel's data in long format."""
    names = [name for name, track in tracks.items() for _ in track.rows]
    data = [datum for track in tracks.values() for datum in track.rows]
    labels = [label for track in tracks.values() for label in track.labels]
    long = tuple({"series": name} | row for name, row in zip(names, _observed(data, labels), strict=True))
    return {"version": PANEL_VERSION, "rows": long, "open": [name for name in tracks if tracks[name].open_end]}


def _observed(data: Sequence[Datum], labels: Sequence[float]) -> list[Row]:
    """With one copy from the device for each kind of value."""
    if not data:
        return []
    inputs = [datum.step.covariates for datum in data if datum.step.covariates is not None]
    covariates = torch.stack(inputs).tolist() if inputs else [None] * len(data)
    values = torch.stack([datum.y for datum in data]).tolist()
    return [
        {"time": datum.step.time, "label": label, "y": y, "covariates": given}
        for datum, label, y, given in zip(data, labels, values, covariates, strict=True)
    ]


def encode(facts: Facts, steps: tuple[Row, ...], events: Tail) -> dict[str, Any]:
    return {
        "model": _values(facts.identity),
        "options": facts.options,
        "header": asdict(facts.header),
        "rows": steps,
        "seconds": facts.seconds,
        "finished": facts.finished,
        "events": _values(events),
    }


def decode(record: Mapping[str, Any]) -> Record:
    steps, scale = record["rows"], record["header"].get("standardization")
    header = _build(Header, record["header"] | {"standardization": scale and _build(Standardization, scale)})
    facts = Facts(_build(Identity, record["model"]), record["options"], header, record["seconds"], record["finished"])
    history, events = [_build(Diagnostics, row["figures"]) for row in steps], _build(Tail, record["events"])
    if (stored := record.get("panel")) is None:
        return Record(facts, *_series(steps, header), history, events)
    check_version(stored["version"], PANEL_VERSION, Path("the checkpoint's panel"))
    groups = rows_by_label(row["series"] for row in stored["rows"])
    found = {k: _series([stored["rows"][i] for i in at], header, k in stored["open"]) for k, at in groups.items()}
    return Record(facts, None, list(range(1, len(steps) + 1)), history, events, found)


def _series(steps: Sequence[Row], header: Header, open_end: bool = False) -> tuple[Series, list[float]]:
    y, times = (np.array([row[key] for row in steps], dtype=np.float64) for key in ("y", "time"))
    covariates = None if steps[0]["covariates"] is None else np.array([row["covariates"] for row in steps])
    labels = [row["label"] for row in steps]
    index = header.index(labels)
    return Series(y, header.names, index, times, covariates, header.covariate_names, open_end=open_end), labels


def _values(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in fields(instance)}


def _build(cls: Any, values: Mapping[str, Any]) -> Any:
    """An instance from the values that it has a field for. A field that was not stored has its default, or is blank."""
    given = {}
    for field in fields(cls):
        if field.name in values:
            given[field.name] = values[field.name]
        elif field.default is MISSING and field.default_factory is MISSING:
            kind: Any = get_origin(field.type) or field.type
            given[field.name] = math.nan if kind is float else kind()
    return cls(**given)
