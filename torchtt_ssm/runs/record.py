"""The record: the part of a checkpoint that is the user's. It holds plain values and arrays, and names no class.

docs/cli.md has its schema. A key may be added to `options`, `header` or a row's `figures` without a new version,
since a reader gives a missing one its default. Any other change needs a new version and a migration.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, asdict, dataclass, fields
from typing import Any, get_origin

import numpy as np
import torch

from ..data.header import Header
from ..data.series import Series, Standardization
from ..inference.recursion import Diagnostics
from ..models.datum import Datum
from .events import Tail
from .identity import Identity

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
    """A record that has been read. `series` has a time stamp for each step, even if the user gave none."""

    facts: Facts
    series: Series
    labels: list[float]
    history: list[Diagnostics]
    events: Tail


def rows(data: Sequence[Datum], labels: Sequence[float], history: Sequence[Diagnostics]) -> list[Row]:
    """The rows of some steps, with one copy from the device for each kind of value."""
    if not data:
        return []
    inputs = [datum.step.covariates for datum in data if datum.step.covariates is not None]
    covariates = torch.stack(inputs).tolist() if inputs else [None] * len(data)
    values = torch.stack([datum.y for datum in data]).tolist()
    return [
        {"time": datum.step.time, "label": label, "y": y, "covariates": given, "figures": _values(step)}
        for datum, label, y, given, step in zip(data, labels, values, covariates, history, strict=True)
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
    y, times = (np.array([row[key] for row in steps], dtype=np.float64) for key in ("y", "time"))
    covariates = None if steps[0]["covariates"] is None else np.array([row["covariates"] for row in steps])
    labels = [row["label"] for row in steps]
    return Record(
        Facts(_build(Identity, record["model"]), record["options"], header, record["seconds"], record["finished"]),
        Series(y, header.names, header.index(labels), times, covariates, header.covariate_names),
        labels,
        [_build(Diagnostics, row["figures"]) for row in steps],
        _build(Tail, record["events"]),
    )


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
