"""A checkpoint: a small head that is replaced at each save, and segments that are written once."""

import io
import operator
from pathlib import Path
from typing import Any, NamedTuple

import torch

from .codec import Codec, Packed, Place
from .storage import RunError, check_version, write, writing

VERSION = 1
HEAD = "head.pt"
SEGMENT_ITEMS = 32  # fewer new items than this stay in the head


class _Chain(NamedTuple):
    """The leading items of a tuple, and the segments that hold them. Each segment names the one before it."""

    items: tuple[Any, ...] = ()
    segments: tuple[str, ...] = ()

    @property
    def last(self) -> str | None:
        return self.segments[-1] if self.segments else None


class Checkpoint:
    """Saves a tree whose long tuples mostly grow at the end, and writes only what is new.

    An item counts as saved if it is the very object that was saved at its position, so items must be immutable.
    """

    def __init__(self, folder: Path, codec: Codec) -> None:
        self._folder, self._codec = folder, codec
        self._chains: dict[Place, _Chain] = {}

    @property
    def exists(self) -> bool:
        return (self._folder / HEAD).exists()

    def save(self, tree: Any) -> None:
        """If this fails or is interrupted, the last save is still whole."""
        chains: dict[Place, _Chain] = {}

        def divert(place: Place, items: tuple[Any, ...]) -> tuple[str | None, tuple[Any, ...]]:
            chain = self._chains.get(place, _Chain())
            if len(items) < len(chain.items) or not all(map(operator.is_, chain.items, items)):
                chain = _Chain()
            if len(items) - len(chain.items) >= SEGMENT_ITEMS:
                packed = self._codec.pack([chain.last, items[len(chain.items) :]])
                chain = _Chain(items, (*chain.segments, f"{packed['digest']}.pt"))
                self._write(chain.segments[-1], packed)
            chains[place] = chain
            return chain.last, items[len(chain.items) :]

        self._write(HEAD, self._codec.pack(tree, divert))
        self._chains = chains
        alive = {HEAD}.union(*(chain.segments for chain in chains.values()))
        with writing(self._folder):
            for path in self._folder.iterdir():
                if path.name not in alive and ".pt" in path.suffixes:
                    path.unlink()

    def _write(self, name: str, packed: Packed) -> None:
        buffer = io.BytesIO()  # torch.save would hide the cause of a failed write
        torch.save({"version": VERSION, **packed}, buffer)
        write(self._folder / name, buffer.getvalue())

    def load(self, device: torch.device) -> Any:
        """The last save, also while a run is saving again. Later saves build on its segments."""

        def fetch(place: Place, name: str | None) -> tuple[Any, ...]:
            parts: dict[str, tuple[Any, ...]] = {}
            while name is not None and name not in parts:
                earlier, parts[name] = self._codec.unpack(self._read(Path(name).name), device)
                name = earlier
            items = tuple(item for part in reversed(parts.values()) for item in part)
            self._chains[place] = _Chain(items, tuple(reversed(parts)))
            return items

        try:
            while True:
                head = self._read(HEAD)
                try:
                    return self._codec.unpack(head, device, fetch)
                except FileNotFoundError:
                    if self._read(HEAD)["digest"] == head["digest"]:
                        raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            cause = f"{Path(error.filename).name} is missing" if isinstance(error, FileNotFoundError) else error
            raise RunError(
                f"the checkpoint in {self._folder} is damaged ({cause}); restore a copy, or start again with overwrite"
            ) from error

    def _read(self, name: str) -> Packed:
        content = (self._folder / name).read_bytes()
        try:
            packed = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
            version = packed["version"]
        except Exception as error:  # what a broken archive raises depends on where it is broken
            raise ValueError(f"{name} cannot be read") from error
        check_version(version, VERSION, self._folder / name)
        return packed
