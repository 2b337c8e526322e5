"""Where a run computes: the device, the precision, the threads and the ranks."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import torch

from ..models.devices import CPU, cuda_fault

T = TypeVar("T")
DTYPES = {"float64": torch.float64, "float32": torch.float32}


class Rank(NamedTuple):
    """A process's place in its job."""

    device: torch.device
    global_rank: int = 0
    world_size: int = 1

    @property
    def is_global_zero(self) -> bool:
        return not self.global_rank


def choose_dtype(dtype: str | torch.dtype) -> torch.dtype:
    name = str(dtype).removeprefix("torch.")
    if name not in DTYPES:
        raise ValueError(f"dtype must be float64 or float32, got {name!r}")
    return DTYPES[name]


def device_kind(device: str | torch.device) -> str:
    """Whether `device` stands for "cpu" or "cuda", found without a call that would take memory on a GPU.

    Weights are summed in float64 whatever the run's dtype, which rules out MPS.
    """
    if device == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, number = str(device).partition(":")
    if kind not in ("cpu", "cuda") or (number and not number.isdecimal()):
        raise ValueError(f"device must be auto, cpu, cuda or cuda:N, as every run needs float64; got {str(device)!r}")
    return kind


def choose_device(device: str | torch.device, stored: str | None = None, number: int | None = None) -> torch.device:
    """The device that a run starts on. A GPU is tried first, and auto passes over one that does not work.

    Args:
        device: auto, cpu, cuda or cuda:N.
        stored: The kind of device of a stored run, which auto keeps to.
        number: The GPU that auto and cuda stand for. By default it is torch's current one.
    """
    if device_kind(device) == "cpu" or (device == "auto" and stored == "cpu"):
        return CPU
    named = str(device).partition(":")[2]
    number = int(named) if named else number
    gpu = torch.device("cuda") if number is None else torch.device("cuda", number)
    if (fault := cuda_fault(gpu)) is None:
        return torch.device("cuda", torch.cuda.current_device() if number is None else number)
    if device != "auto":
        raise ValueError(f"device {device} was asked for, but it does not work ({fault}); check the driver, or use cpu")
    warnings.warn(f"the GPU does not work ({fault}), so this run uses the CPU", stacklevel=3)
    return CPU


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Inside, torch uses `count` CPU threads; 0 leaves its own choice."""
    if count < 0:
        raise ValueError(f"threads must not be negative, got {count}")
    before = torch.get_num_threads()
    torch.set_num_threads(count or before)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def gather(value: T, ranks: int) -> list[T]:
    """Every rank's `value`, in the order of the ranks, on every rank."""
    if ranks == 1:
        return [value]
    values: list[Any] = [None] * ranks
    torch.distributed.all_gather_object(values, value)
    return values
