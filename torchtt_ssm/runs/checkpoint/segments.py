"""A checkpoint's files: a small head that is replaced at each save, and segments that are written once."""

import io
import operator
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch

from ...codec import Codec, Packed, Place
from ..storage import RunError, check_version, write, writing

VERSION = 2
HEAD = "head.pt"
SEGMENT_ITEMS = 32  # fewer new items than this stay in the head
T = TypeVar("T")


class _Chain(NamedTuple):
    """The leading items of a tuple, and the segments that hold them. Each segment names the one before it."""

    items: tuple[Any, ...] = ()
    segments: tuple[str, ...] = ()

    @property
    def last(self) -> str | None:
        return self.segments[-1] if self.segments else None


class _Damaged(ValueError):
    """Its message names the file."""


@contextmanager
def _naming(name: str) -> Iterator[None]:
    """Inside, content that makes no sense is blamed on the file `name`, unless another has been named."""
    try:
        yield
    except _Damaged:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise _Damaged(f"{name}: {error}") from error


class Segments:
    """Saves named parts, each a tree whose long tuples mostly grow at the end, and writes only what is new.

    An item counts as saved if it is the very object that was saved at its position, so items must be immutable.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._chains: dict[tuple[str, Place], _Chain] = {}

    @property
    def exists(self) -> bool:
        return (self._folder / HEAD).exists()

    def save(self, parts: Mapping[str, tuple[Codec, Any]], **notes: int) -> None:
        """`notes` go into the head as they are. If this fails or is interrupted, the last save is still whole."""
        chains: dict[tuple[str, Place], _Chain] = {}

        def divert(part: str, place: Place, items: tuple[Any, ...]) -> tuple[str | None, tuple[Any, ...]]:
            chain = self._chains.get((part, place), _Chain())
            if len(items) < len(chain.items) or not all(map(operator.is_, chain.items, items)):
                chain = _Chain()
            if len(items) - len(chain.items) >= SEGMENT_ITEMS:
                packed = parts[part][0].pack([chain.last, items[len(chain.items) :]])
                chain = _Chain(items, (*chain.segments, f"{part}-{packed['digest']}.pt"))
                self._write(chain.segments[-1], packed)
            chains[part, place] = chain
            return chain.last, items[len(chain.items) :]

        head = {part: codec.pack(tree, partial(divert, part)) for part, (codec, tree) in parts.items()}
        self._write(HEAD, {**notes, **head})
        self._chains = chains
        alive = {HEAD}.union(*(chain.segments for chain in chains.values()))
        with writing(self._folder):
            for path in self._folder.iterdir():
                if path.name not in alive and ".pt" in path.suffixes:
                    with suppress(PermissionError):  # a reader on Windows has it open; the next save removes it
                        path.unlink()

    def _write(self, name: str, content: Mapping[str, Any]) -> None:
        buffer = io.BytesIO()  # torch.save would hide the cause of a failed write
        torch.save({"version": VERSION, **content}, buffer)
        write(self._folder / name, buffer.getvalue())

    def load(self, read: Callable[[dict[str, Any]], T]) -> T:
        """What `read` makes of the last save's head, by `unpack`, also while a run is saving again."""
        try:
            while True:
                content = (self._folder / HEAD).read_bytes()
                try:
                    with _naming(HEAD):
                        return read(self._parse(HEAD, content))
                except FileNotFoundError:
                    if (self._folder / HEAD).read_bytes() == content:
                        raise
        except (OSError, _Damaged) as error:
            cause = f"{Path(error.filename).name} is missing" if isinstance(error, FileNotFoundError) else error
            raise RunError(
                f"the checkpoint in {self._folder} is damaged ({cause}); restore a copy, or start again with overwrite"
            ) from error

    def unpack(
        self, part: str, packed: Packed, codec: Codec, device: torch.device, omit: Collection[Place] = ()
    ) -> Any:
        """A part's tree, with the items of its segments. Later saves of that part build on them."""

        def fetch(place: Place, name: str | None) -> tuple[Any, ...]:
            found: dict[str, tuple[Any, ...]] = {}
            while name is not None and name not in found:
                segment = self._parse(name, (self._folder / Path(name).name).read_bytes())
                with _naming(name):
                    earlier, found[name] = codec.unpack(segment, device)
                name = earlier
            items = tuple(item for segment in reversed(found.values()) for item in segment)
            self._chains[part, place] = _Chain(items, tuple(reversed(found)))
            return items

        return codec.unpack(packed, device, fetch, omit)

    def _parse(self, name: str, content: bytes) -> dict[str, Any]:
        try:
            parsed = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
            version = parsed["version"]
        except Exception as error:  # what a broken archive raises depends on where it is broken
            raise _Damaged(f"{name} cannot be read") from error
        check_version(version, VERSION, self._folder / name)
        return parsed
