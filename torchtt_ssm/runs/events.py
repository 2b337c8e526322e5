"""TensorBoard's event file, written in step with a checkpoint.

Events first go into the checkpoint, as a `Tail`, and only then into the file. The file thus never holds a step that
a resumed run would take again, and a tail that a crash cut short can be written anew.
"""

import base64
import io
import os
import struct
import time
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import DATA_CLASS_SCALAR
from tensorboard.summary.writer.record_writer import RecordWriter, masked_crc32c
from torch.utils.tensorboard.summary import custom_scalars, text

from .scalars import PROPOSAL_TAGS, STEP_TITLES
from .storage import write, writing


class Entry(NamedTuple):
    """Scalars, text, and images as PNG, by tag."""

    step: int
    wall_time: float
    values: Mapping[str, float | str | bytes]


@dataclass(frozen=True)
class Tail:
    """The last records of the event file `name`, in base 64, and the offset at which they belong.

    `checksum` is the CRC-32 of the bytes before that offset. A checkpoint of an earlier release has none.
    """

    name: str
    offset: int
    records: str
    checksum: int | None = None

    @classmethod
    def first(cls, layout: Mapping[str, Any]) -> "Tail":
        """The start of a new file, with the layout of the Custom Scalars tab."""
        now = time.time()
        events = [Event(wall_time=now, file_version="brain.Event:2"), Event(summary=custom_scalars(layout))]
        return cls(f"events.out.tfevents.{time.time_ns()}", 0, _records(events), 0)

    def followed_by(self, entries: Iterable[Entry]) -> "Tail":
        """One event for each step. Of two of these entries' values for one tag and step, the later counts."""
        merged: dict[int, Entry] = {}
        for entry in entries:
            earlier = merged.get(entry.step, entry)
            merged[entry.step] = earlier._replace(values={**earlier.values, **entry.values})
        own = base64.b64decode(self.records)
        checksum = None if self.checksum is None else zlib.crc32(own, self.checksum)
        return Tail(self.name, self.offset + len(own), _records(map(_event, merged.values())), checksum)

    def _path(self, folder: Path) -> Path:
        return folder / Path(self.name).name

    def _content(self, folder: Path) -> bytes:
        return path.read_bytes() if (path := self._path(folder)).is_file() else b""

    def fits(self, folder: Path) -> bool:
        """Whether the file holds what it should, as far as it goes. That takes a pass over all of it."""
        content = self._content(folder)
        earlier, own = content[: self.offset], base64.b64decode(self.records)
        return self.checksum in (None, zlib.crc32(earlier)) and own.startswith(content[self.offset :])

    def whole(self, folder: Path, first: "Tail", expected: Iterable[Entry], last_step: int) -> tuple["Tail", bool]:
        """A tail that is the whole file, and whether any of the `expected` entries had been lost.

        Args:
            folder: Where the file is. What can still be read of it is kept.
            first: The start of a new file, in case the old one has lost its own.
            expected: Entries that the file should have. One is added if the file has none of its values.
            last_step: The events of later steps are left out.
        """
        earlier, own = list(_intact(self._content(folder)[: self.offset])), _intact(base64.b64decode(self.records))
        start = list(_intact(base64.b64decode(first.records)))
        if self.offset and len(earlier) < len(start):
            earlier = start
        events = [event for event in map(Event.FromString, dict.fromkeys([*earlier, *own])) if event.step <= last_step]
        found = {(event.step, value.tag) for event in events for value in event.summary.value}
        added = [_event(e) for e in expected if e.values and found.isdisjoint((e.step, tag) for tag in e.values)]
        return Tail(self.name, 0, _records(sorted(events + added, key=lambda event: event.step)), 0), bool(added)

    def write(self, folder: Path) -> bool:
        """Put the records in their place, and say whether that was possible. Doing it twice does no harm.

        It is not if what came before them is gone, or if the file is a link, whose other name would change too.
        """
        path, records = self._path(folder), base64.b64decode(self.records)
        if not self.offset:
            write(path, records)
            return True
        with writing(path):
            if path.is_symlink() or not path.exists() or (now := path.stat()).st_nlink > 1 or now.st_size < self.offset:
                return False
            if now.st_size != self.offset + len(records):
                with path.open("ab") as file:
                    file.truncate(self.offset)
                    file.write(records)
                    file.flush()
                    os.fsync(file.fileno())
        return True


def _intact(content: bytes) -> Iterator[bytes]:
    """The serialised events, up to the first that is damaged or cut short."""
    start = 0
    while start + 12 <= len(content):  # a length of 8 bytes, its checksum of 4, the event, and its checksum of 4
        end = start + 12 + struct.unpack_from("<Q", content, start)[0]
        event = content[start + 12 : end]
        if end + 4 > len(content) or content[end : end + 4] != struct.pack("<I", masked_crc32c(event)):
            return
        yield event
        start = end + 4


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
        elif entry.step == 1 and tag in PROPOSAL_TAGS:  # TensorBoard keeps the label that a tag has first
            label = {"display_name": STEP_TITLES[tag], "plugin_data": {"plugin_name": "scalars"}}
            add(tag=tag, simple_value=value, metadata=label | {"data_class": DATA_CLASS_SCALAR})
        else:
            add(tag=tag, simple_value=value)
    return event


def _records(events: Iterable[Event]) -> str:
    buffer = io.BytesIO()
    writer = RecordWriter(buffer)
    for event in events:
        writer.write(event.SerializeToString())
    return base64.b64encode(buffer.getvalue()).decode()
