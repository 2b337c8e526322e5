"""Where a run computes: the device, the precision, the threads and the ranks."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import torch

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


def _cuda_fault(device: torch.device) -> str | None:
    """Why `device` cannot compute. Torch may count a GPU whose driver is too old for it, or that has no free memory."""
    try:
        torch.ones(1, dtype=torch.float64, device=device).sum().item()
    except (RuntimeError, AssertionError) as error:
        return str(error).strip().partition("\n")[0]
    return None


def choose_device(device: str | torch.device, stored: str | None = None) -> torch.device:
    """CUDA or the CPU. Weights are summed in float64 whatever the run's dtype, which rules out MPS.

    auto keeps to the `stored` device of a run that is resumed, and takes a GPU only if it works.
    """
    if device == "auto":
        if stored == "cpu" or not torch.cuda.is_available():
            return torch.device("cpu")
        if (fault := _cuda_fault(torch.device("cuda"))) is None:
            return torch.device("cuda", torch.cuda.current_device())
        warnings.warn(f"the GPU does not work ({fault}), so this run uses the CPU", stacklevel=3)
        return torch.device("cpu")
    name = str(device)
    kind, _, number = name.partition(":")
    if kind not in ("cpu", "cuda") or (number and not number.isdecimal()):
        raise ValueError(f"device must be auto, cpu, cuda or cuda:N, as every run needs float64; got {name!r}")
    if kind == "cpu":
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise ValueError(f"device {name} was asked for, but this PyTorch finds no CUDA device; use cpu or auto")
    if int(number or 0) >= torch.cuda.device_count():
        raise ValueError(f"device {name} was asked for, but PyTorch finds {torch.cuda.device_count()} CUDA device(s)")
    if (fault := _cuda_fault(torch.device(name))) is not None:
        raise ValueError(f"device {name} was asked for, but it does not work ({fault}); check the driver, or use cpu")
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
