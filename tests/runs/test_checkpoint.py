import errno
import os
import threading
from dataclasses import dataclass
from functools import cached_property

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchtt_ssm import RunError
from torchtt_ssm.runs.checkpoint import Checkpoint
from torchtt_ssm.runs.codec import Codec
from torchtt_ssm.runs.events import Entry, Tail

CPU = torch.device("cpu")


@dataclass(frozen=True)
class Item:
    value: object

    @cached_property
    def derived(self):
        return object()


CODEC = Codec({"Item": Item})


def items(start, stop):
    return tuple(Item(torch.full((8,), float(k))) for k in range(start, stop))


def numbers(loaded):
    return [int(item.value[0]) for item in loaded]


def test_plain_values_come_back_as_they_were():
    item = Item({"a": [1, 2.5, None], "b": (True, "tuple", ["tensor"], ()), "c": Item(float("inf")), "d": 0.1 + 0.2})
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


def test_only_listed_classes_are_stored_or_built():
    with pytest.raises(TypeError, match=r"set at value\.0"):
        CODEC.pack(Item([set()]))
    with pytest.raises(ValueError, match="unknown class 'Item'"):
        Codec({}).unpack(CODEC.pack(Item(1)), CPU)


def test_a_save_writes_no_more_as_the_history_grows(tmp_path):
    history, written, seen = (), [], set()
    for k in range(12):
        checkpoint = Checkpoint(tmp_path, CODEC)
        history = (checkpoint.load(CPU) if k else ()) + items(40 * k, 40 * k + 40)
        checkpoint.save(history)
        written.append(sum(path.stat().st_size for path in set(tmp_path.iterdir()) - seen))
        seen = set(tmp_path.iterdir()) - {tmp_path / "head.pt"}
    assert max(written) < 1.1 * written[0]
    assert numbers(Checkpoint(tmp_path, CODEC).load(CPU)) == list(range(480))
    for path in tmp_path.iterdir():
        assert torch.load(path, weights_only=True)["version"] == 1


def test_replaced_items_are_written_again_and_dead_segments_go(tmp_path):
    checkpoint, history = Checkpoint(tmp_path, CODEC), items(0, 80)
    checkpoint.save(history[:40])
    checkpoint.save(history)
    checkpoint.save(history[:20] + items(100, 101) + history[21:])
    assert numbers(Checkpoint(tmp_path, CODEC).load(CPU)) == [*range(20), 100, *range(21, 80)]
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("allowed", range(4))
def test_a_failure_at_any_write_leaves_a_whole_checkpoint(tmp_path, monkeypatch, allowed):
    checkpoint, new, calls = Checkpoint(tmp_path, CODEC), items(100, 140), iter(range(9))
    checkpoint.save(items(0, 40))

    def fsync(descriptor):
        if threading.current_thread() is threading.main_thread() and next(calls) == allowed:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(RunError, match="No space left"):
        checkpoint.save(new)
    monkeypatch.undo()
    assert numbers(Checkpoint(tmp_path, CODEC).load(CPU)) in (list(range(40)), numbers(new))
    checkpoint.save(new)
    assert numbers(Checkpoint(tmp_path, CODEC).load(CPU)) == numbers(new)


@pytest.mark.parametrize("head", [True, False])
@pytest.mark.parametrize("harm", ["cut", "empty", "flip", "delete"])
def test_damage_is_found(tmp_path, head, harm):
    Checkpoint(tmp_path, CODEC).save([Item(torch.full((8,), 7.0)), items(0, 40)])
    (path,) = (path for path in tmp_path.iterdir() if (path.name == "head.pt") == head)
    content, seven = path.read_bytes(), torch.full((8,), 7.0).numpy().tobytes()
    path.write_bytes({"cut": content[:-100], "flip": content.replace(seven, b"\1" + seven[1:])}.get(harm, b""))
    if harm == "delete":
        path.unlink()
    with pytest.raises(RunError, match="damaged"):
        Checkpoint(tmp_path, CODEC).load(CPU)


def test_events_that_were_cut_short_are_completed(tmp_path):
    first = Tail.first({})
    second = first.followed_by([Entry(1, 0.0, {"a": 0.0}), Entry(1, 0.0, {"a": 1.0}), Entry(2, 0.0, {"a": 2.0})])
    assert not second.write(tmp_path)
    assert first.write(tmp_path) and second.write(tmp_path)
    os.truncate(tmp_path / first.name, second.offset + 50)
    assert second.write(tmp_path) and second.write(tmp_path)
    events = EventAccumulator(str(tmp_path)).Reload().Scalars("a")
    assert [(event.step, event.value) for event in events] == [(1, 1.0), (2, 2.0)]
