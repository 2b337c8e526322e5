import errno
import os
import threading
from dataclasses import dataclass, make_dataclass
from functools import cached_property
from typing import NamedTuple

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchtt_ssm import RunError
from torchtt_ssm.codec import Codec, Outdated
from torchtt_ssm.runs.checkpoint.segments import VERSION, Segments
from torchtt_ssm.runs.events import Entry, Tail

CPU = torch.device("cpu")


@dataclass(frozen=True)
class Item:
    value: object

    @cached_property
    def derived(self):
        return object()


class Pair(NamedTuple):
    left: object
    right: object


CODEC = Codec(__name__)


class Single(Segments):
    """A checkpoint of one part."""

    def save(self, tree):
        super().save({"all": (CODEC, tree)})

    def load(self, device):
        return super().load(lambda head: self.unpack("all", head["all"], CODEC, device))


def items(start, stop):
    return tuple(Item(torch.full((8,), float(k))) for k in range(start, stop))


def numbers(loaded):
    return [int(item.value[0]) for item in loaded]


def test_plain_values_come_back_as_they_were():
    item = Item(
        {"a": [1, 2.5, None], "b": (True, "tuple", ["tensor"], ()), "c": Item(float("inf")), "d": Pair(0.3, Item)}
    )
    assert item.derived
    loaded = CODEC.unpack(CODEC.pack(item), CPU)
    assert repr(loaded) == repr(item)
    assert "derived" not in vars(loaded)


def test_tensors_keep_their_strides_and_alignment(device):
    base = torch.randn(5, 7, dtype=torch.float64, device=device)
    tensors = [
        base.T,
        base[1:, 2::2],
        base[0].expand(3, 7),
        base[2, 3],
        base[:0],
        base > 0,
        base.float()[1],
        base.long(),
    ]
    for before, after in zip(tensors, CODEC.unpack(CODEC.pack(tensors), device), strict=True):
        assert after.equal(before)
        assert (after.dtype, after.stride()) == (before.dtype, before.stride())
        assert after.data_ptr() % 64 == before.data_ptr() % 64


def test_only_the_packages_classes_are_stored_or_built():
    with pytest.raises(TypeError, match=r"set at value\.0"):
        CODEC.pack(Item([set()]))
    with pytest.raises(TypeError, match="cannot store the Item"):
        Codec("torchtt_ssm").pack(Item(1))
    with pytest.raises(Outdated, match="no class"):
        Codec("torchtt_ssm").unpack(CODEC.pack(Item(1)), CPU)


def test_a_class_that_changed_or_went_is_noticed(monkeypatch):
    packed = CODEC.pack(Item(1))
    monkeypatch.setitem(globals(), "Item", make_dataclass("Item", ["value", ("more", int, 0)]))
    Item.__module__ = __name__
    with pytest.raises(Outdated, match="other fields"):
        CODEC.unpack(packed, CPU)
    monkeypatch.delitem(globals(), "Item")
    with pytest.raises(Outdated, match="no class"):
        CODEC.unpack(packed, CPU)


def test_a_save_writes_no_more_as_the_history_grows(tmp_path):
    history, written, seen = (), [], set()
    for k in range(12):
        checkpoint = Single(tmp_path)
        history = (checkpoint.load(CPU) if k else ()) + items(40 * k, 40 * k + 40)
        checkpoint.save(history)
        written.append(sum(path.stat().st_size for path in set(tmp_path.iterdir()) - seen))
        seen = set(tmp_path.iterdir()) - {tmp_path / "head.pt"}
    assert max(written) < 1.1 * written[0]
    assert numbers(Single(tmp_path).load(CPU)) == list(range(480))
    for path in tmp_path.iterdir():
        assert torch.load(path, weights_only=True)["version"] == VERSION


def test_replaced_items_are_written_again_and_dead_segments_go(tmp_path):
    checkpoint, history = Single(tmp_path), items(0, 80)
    checkpoint.save(history[:40])
    checkpoint.save(history)
    checkpoint.save(history[:20] + items(100, 101) + history[21:])
    assert numbers(Single(tmp_path).load(CPU)) == [*range(20), 100, *range(21, 80)]
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("allowed", range(4))
def test_a_failure_at_any_write_leaves_a_whole_checkpoint(tmp_path, monkeypatch, allowed):
    checkpoint, new, calls = Single(tmp_path), items(100, 140), iter(range(9))
    checkpoint.save(items(0, 40))

    def fsync(descriptor):
        if threading.current_thread() is threading.main_thread() and next(calls) == allowed:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(RunError, match="No space left"):
        checkpoint.save(new)
    monkeypatch.undo()
    assert numbers(Single(tmp_path).load(CPU)) in (list(range(40)), numbers(new))
    checkpoint.save(new)
    assert numbers(Single(tmp_path).load(CPU)) == numbers(new)


@pytest.mark.parametrize("head", [True, False])
@pytest.mark.parametrize("harm", ["cut", "empty", "flip", "delete"])
def test_damage_is_found(tmp_path, head, harm):
    Single(tmp_path).save([Item(torch.full((8,), 7.0)), items(0, 40)])
    (path,) = (path for path in tmp_path.iterdir() if (path.name == "head.pt") == head)
    content, seven = path.read_bytes(), torch.full((8,), 7.0).numpy().tobytes()
    path.write_bytes({"cut": content[:-100], "flip": content.replace(seven, b"\1" + seven[1:])}.get(harm, b""))
    if harm == "delete":
        path.unlink()
    with pytest.raises(RunError, match=f"damaged.*{path.name}"):
        Single(tmp_path).load(CPU)


def test_events_that_were_cut_short_are_completed(tmp_path):
    first = Tail.first({})
    second = first.followed_by([Entry(1, 0.0, {"a": 0.0}), Entry(1, 0.0, {"a": 1.0}), Entry(2, 0.0, {"a": 2.0})])
    assert not second.write(tmp_path)
    assert first.write(tmp_path) and second.write(tmp_path)
    os.truncate(tmp_path / first.name, second.offset + 50)
    assert second.write(tmp_path) and second.write(tmp_path)
    events = EventAccumulator(str(tmp_path)).Reload().Scalars("a")
    assert [(event.step, event.value) for event in events] == [(1, 1.0), (2, 2.0)]
