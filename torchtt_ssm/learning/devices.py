"""Where a run computes: the device, the precision, the threads and the ranks."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch

T = TypeVar("T")
DTYPES = {"float64": torch.float64, "float32": torch.float32}


def choose_dtype(dtype: str | torch.dtype) -> torch.dtype:
    name = str(dtype).removeprefix("torch.")
    if name not in DTYPES:
        raise ValueError(f"dtype must be float64 or float32, got {name!r}")
    return DTYPES[name]


def choose_device(device: str | torch.device) -> torch.device:
    """CUDA or the CPU. Weights are summed in float64 whatever the run's dtype, which rules out MPS."""
    name = ("cuda" if torch.cuda.is_available() else "cpu") if device == "auto" else str(device)
    kind, _, number = name.partition(":")
    if kind not in ("cpu", "cuda") or (number and not number.isdecimal()):
        raise ValueError(f"device must be auto, cpu, cuda or cuda:N, as every run needs float64; got {name!r}")
    if kind == "cpu":
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise ValueError(f"device {name} was asked for, but this PyTorch finds no CUDA device; use cpu or auto")
    if int(number or 0) >= torch.cuda.device_count():
        raise ValueError(f"device {name} was asked for, but PyTorch finds {torch.cuda.device_count()} CUDA device(s)")
    return torch.device("cuda", int(number) if number else torch.cuda.current_device())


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
