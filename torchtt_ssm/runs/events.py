"""TensorBoard's event file, written in step with a checkpoint.

Events first go into the checkpoint, as a `Tail`, and only then into the file. The file thus never holds a step that
a resumed run would take again, and a tail that a crash cut short can be written anew.
"""

import base64
import io
import os
import struct
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard.summary import custom_scalars, text

from .storage import writing


class Entry(NamedTuple):
    """Scalars, text, and images as PNG, by tag."""

    step: int
    wall_time: float
    values: Mapping[str, float | str | bytes]


@dataclass(frozen=True)
class Tail:
    """The last records of the event file `name`, in base 64, and the offset at which they belong."""

    name: str
    offset: int
    records: str

    @classmethod
    def first(cls, layout: Mapping[str, Any]) -> "Tail":
        """The start of a new file, with the layout of the Custom Scalars tab."""
        now = time.time()
        events = [Event(wall_time=now, file_version="brain.Event:2"), Event(summary=custom_scalars(layout))]
        return cls(f"events.out.tfevents.{time.time_ns()}", 0, _records(events))

    def followed_by(self, entries: Iterable[Entry]) -> "Tail":
        """One event for each step. Of two of these entries' values for one tag and step, the later counts."""
        merged: dict[int, Entry] = {}
        for entry in entries:
            earlier = merged.get(entry.step, entry)
            merged[entry.step] = earlier._replace(values={**earlier.values, **entry.values})
        return Tail(
            self.name, self.offset + len(base64.b64decode(self.records)), _records(map(_event, merged.values()))
        )

    def up_to(self, step: int, folder: Path) -> "Tail":
        """All of the file's records, without those of later steps."""
        path, kept, start = folder / Path(self.name).name, [], 0
        earlier = path.read_bytes()[: self.offset] if path.exists() else b""
        content = earlier + base64.b64decode(self.records) if len(earlier) == self.offset else b""
        while start < len(content):  # a length of 8 bytes, its checksum of 4, the event, and its checksum of 4
            end = start + 12 + struct.unpack_from("<Q", content, start)[0]
            kept.append(Event.FromString(content[start + 12 : end]))
            start = end + 4
        return Tail(self.name, 0, _records(event for event in kept if event.step <= step))

    def write(self, folder: Path) -> bool:
        """Put the records in their place, unless what came before them is gone. Doing it twice does no harm."""
        path, records = folder / Path(self.name).name, base64.b64decode(self.records)
        with writing(path):
            size = path.stat().st_size if path.exists() else 0
            if size < self.offset:
                return False
            if size != self.offset + len(records):
                with path.open("ab") as file:
                    file.truncate(self.offset)
                    file.write(records)
                    file.flush()
                    os.fsync(file.fileno())
        return True


def _event(entry: Entry) -> Event:
    event = Event(wall_time=entry.wall_time, step=entry.step)
    add = event.summary.value.add
    for tag, value in entry.values.items():
        if isinstance(value, bytes):
            width, height = struct.unpack(">II", value[16:24])
            add(tag=tag, image={"width": width, "height": height, "colorspace": 4, "encoded_image_string": value})
        elif isinstance(value, str):
            event.summary.value.extend(text(tag, value).value)
            event.summary.value[-1].tag = tag
        else:
            add(tag=tag, simple_value=value)
    return event


def _records(events: Iterable[Event]) -> str:
    buffer = io.BytesIO()
    writer = RecordWriter(buffer)
    for event in events:
        writer.write(event.SerializeToString())
    return base64.b64encode(buffer.getvalue()).decode()
