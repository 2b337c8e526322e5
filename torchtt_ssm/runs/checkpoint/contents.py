"""What a checkpoint holds: the record, and the engine's state, which is a cache that a replay can rebuild."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ...codec import Codec, Outdated, tensor_bytes
from ...inference.parcel import ENGINE_CODEC
from ...inference.recursion import Diagnostics, Recursion
from ...inference.update import State
from ...models.datum import Datum
from ...models.pool import Pool
from ..events import Tail
from . import record
from .migration import record_of_version_1
from .record import Facts, Record
from .segments import Segments

# Raise it when a stored field changes its meaning. The codec itself notices a class whose name or fields changed.
ENGINE_VERSION = 7
PANEL_ENGINE_BYTES = 60 * 10**6  # a larger state is left out: it would crowd the folder, and slow every save
RECORD_CODEC = Codec()


class Engine(NamedTuple):
    """The online state, and what `fit` made of it at its end."""

    state: State
    concluded: bool = False  # whether refinement has had its turn
    refined: Recursion | None = None  # its result, if that is not the online state


class Snapshot(NamedTuple):
    """A run after `t` steps. The sequences may go on growing; only their first `t` items are read."""

    facts: Facts
    data: Sequence[Datum]
    labels: Sequence[float]
    history: Sequence[Diagnostics]
    engine: Engine
    pool: Pool | None = None

    @property
    def t(self) -> int:
        return self.engine.state.recursion.t


class Saved(NamedTuple):
    record: Record
    engine: Engine | None  # None if another version stored it, or if it was too large to keep


class Checkpoint:
    """One run's checkpoint. A row is saved again as it was read, also with figures that this version does not know."""

    def __init__(self, folder: Path) -> None:
        self._files = Segments(folder)
        self._rows: tuple[record.Row, ...] = ()
        self._steps: Sequence[Diagnostics] = ()  # those that the rows stand for
        self._pool: Pool | None = None
        self._panel: dict[str, Any] = {}  # the record's part for that pool

    @property
    def exists(self) -> bool:
        return self._files.exists

    def save(self, run: Snapshot, events: Tail) -> None:
        kept = min(len(self._rows), run.t)
        while kept and self._steps[kept - 1] is not run.history[kept - 1]:
            kept -= 1
        new = slice(kept, run.t)
        steps = run.history[new]
        added = record.figures(steps) if run.pool else record.rows(run.data[new], run.labels[new], steps)
        if run.pool is not None and run.pool is not self._pool:
            self._panel, self._pool = {"panel": record.panel(run.pool.tracks)}, run.pool
        rows = (*self._rows[:kept], *added)
        self._rows, self._steps = rows, run.history[: run.t]
        parts = {
            "record": (RECORD_CODEC, record.encode(run.facts, rows, events) | self._panel),
            "engine": (ENGINE_CODEC, run.engine._asdict()),
        }
        if run.pool is not None and tensor_bytes(run.engine) > PANEL_ENGINE_BYTES:
            del parts["engine"]
        self._files.save(parts, engine_version=ENGINE_VERSION)

    def load(self, device: torch.device) -> Saved:
        files = self._files

        def read(head: dict[str, Any]) -> Saved:
            if head["version"] == 1:
                plain = record_of_version_1(files, head, device)
            else:
                plain = files.unpack("record", head["record"], RECORD_CODEC, device)
            found, engine = record.decode(plain), None
            if "engine" in head and head.get("engine_version") == ENGINE_VERSION:
                with suppress(Outdated):
                    engine = Engine(**files.unpack("engine", head["engine"], ENGINE_CODEC, device))
            self._rows, self._steps = plain["rows"], tuple(found.history)
            return Saved(found, engine)

        return files.load(read)
