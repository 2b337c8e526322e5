"""Running a user's model on a GPU, although it was written with only a CPU in mind.

A tensor that the model makes from plain numbers must land on the run's device. The model's own tensors must move there
too, and back when it is pickled. An index out of range, which raises an `IndexError` on a CPU, trips an assert on CUDA
after which every later call fails. And a model that reads a global tensor or calls NumPy cannot run there at all.
"""

import copy
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform
from torch.overrides import TorchFunctionMode

from ..numerics.deadline import check_time
from ..numerics.internals import INVERSE
from .bad_rows import RowsApart
from .contract import ModelError

T = TypeVar("T")
M = TypeVar("M", bound=nn.Module)
CPU = torch.device("cpu")
MODULE_STATE = frozenset(vars(nn.Module()))

_model_device: ContextVar[torch.device | None] = ContextVar("model_device", default=None)


@contextmanager
def model_device(device: torch.device) -> Iterator[None]:
    """Inside, `call_model` makes `device` the default device."""
    token = _model_device.set(None if torch.get_default_device() == device == CPU else device)
    try:
        yield
    finally:
        _model_device.reset(token)


def call_model(function: Callable[..., T], *arguments: Any) -> T:
    """Call code that a user may have written, such as a method of a model or of a law, with the run's default device.

    A default device sends every call of torch through Python. The library's own code is spared that cost, and so it
    must name the device of each tensor that it makes.

    If the call fails on the CPU, it is repeated with the `RowsApart`, in case only some of them are at fault. A GPU
    does not survive every failure, so there the rows are kept apart from the start.
    """
    check_time()
    if _model_device.get() is None:
        try:
            return function(*arguments)
        except (NotImplementedError, RecursionError):
            raise
        except (RuntimeError, IndexError):
            pass
    return call_apart(function, *arguments)


def call_apart(function: Callable[..., T], *arguments: Any) -> T:
    """As `call_model`, but with the `RowsApart` from the start on any device.

    A user's sampler needs this. Drawing again after a failure would favour the draws that do not fail, and torch's
    binomial sampler never returns from a count of NaN.
    """
    if (device := _model_device.get()) is None:
        with RowsApart():
            return function(*arguments)
    with device, FilledNumbers(), RowsApart():
        return function(*arguments)


class FilledNumbers(TorchFunctionMode):
    """Makes `torch.tensor(number)` by a kernel. A copy from the host would wait for all earlier work of the device.

    Laws make such a tensor for each argument that is a number, as in `Normal(0.0, scale)`.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.tensor and len(args) == 1 and type(args[0]) in (int, float):
            with suppress(RuntimeError):  # as for a number beyond the dtype's range, which a copy makes infinite
                return torch.full((), args[0], **(kwargs or {}))
        return func(*args, **(kwargs or {}))


def moved(model: M, device: torch.device, dtype: torch.dtype | None = None) -> M:
    """A copy of `model` with its tensors on `device`, and with the floating ones in `dtype` if that is given.

    Beside parameters and buffers, it moves the tensors in plain attributes, in containers and in stored laws.
    """
    copied = copy.deepcopy(model).to(device)
    if dtype is not None:  # `to(dtype)` would make complex weights real
        copied = copied.double() if dtype == torch.float64 else copied.float()

    def convert(value: Any) -> Any:
        if isinstance(value, Tensor):
            return value.to(device, dtype if value.is_floating_point() else None)
        if type(value) in (list, tuple):
            return type(value)(map(convert, value))
        if type(value) is dict:
            return {key: convert(item) for key, item in value.items()}
        if isinstance(value, Distribution | Transform):
            vars(value).update({key: convert(item) for key, item in vars(value).items() if key != INVERSE})
        return value

    for module in copied.modules():
        vars(module).update({key: convert(item) for key, item in vars(module).items() if key not in MODULE_STATE})
    return copied


def trial(device: torch.device) -> AbstractContextManager[Any]:
    """The context for calling the model on made-up input, where the caller catches any error.

    Off the CPU, each torch function that takes a tensor of integers first runs on CPU copies of its arguments. An
    index out of range thus raises there, and never reaches the device.
    """
    return nullcontext() if device.type == "cpu" else CpuFirst()


class CpuFirst(TorchFunctionMode):
    """The mode behind `trial`."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        named = kwargs or {}
        if _holds_integers([args, *named.values()]):
            func(*_cpu_copies(args), **{name: _cpu_copies(value) for name, value in named.items()})
        return func(*args, **named)


def _holds_integers(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.dtype in (torch.int64, torch.int32)
    return type(value) in (list, tuple) and any(map(_holds_integers, value))


def _cpu_copies(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach().to(CPU, copy=True)
    return type(value)(map(_cpu_copies, value)) if type(value) in (list, tuple) else value


def with_cpu_fallback(work: Callable[[torch.device], T], device: torch.device, *, allowed: bool = True) -> T:
    """Return `work(device)`. If that fails on a GPU and works on the CPU, warn and return the CPU's result.

    Args:
        work: It must change nothing when it fails. If it fails on the CPU too, that error is raised.
        device: Where to try it first.
        allowed: Whether the CPU's result may be used. If not, a `ModelError` says that the device is the cause.
    """
    try:
        return work(device)
    except Exception as error:
        if device.type == "cpu" or not _may_depend_on_device(error):
            raise
        failure = error
    result, reason = work(CPU), str(failure).strip().partition("\n")[0]
    advice = "For a GPU, keep each tensor that the model reads in a buffer, and use torch in place of NumPy"
    if not allowed:
        raise ModelError(f"this works on the CPU but not on {device} ({reason}). {advice}") from failure
    warnings.warn(f"this failed on {device} ({reason}), so the CPU takes over. {advice}", stacklevel=2)
    return result


def _may_depend_on_device(error: BaseException) -> bool:
    """The library's own findings, such as an impossible observation, hold on any device, and so does a full disk."""
    while error.__cause__ is not None:
        error = error.__cause__
    return not (type(error).__module__.startswith("torchtt_ssm.") or isinstance(error, OSError))


def arrival_device(device: torch.device) -> torch.device:
    """Where a pickle that was made on `device` opens: there if it works in this process, and else on the CPU."""
    if device.type == "cpu" or (fault := cuda_fault(device)) is None:
        return device
    warnings.warn(
        f"this was pickled on {device}, which does not work here ({fault}), so it opens on the CPU", stacklevel=2
    )
    return CPU


def cuda_fault(device: torch.device) -> str | None:
    """Why the GPU `device` cannot compute, in one line, or None if it can.

    Torch may count a GPU whose driver is too old, or that has no free memory. Some kernels that every step needs,
    `ndtri` among them, are compiled at their first use, and that can fail where the built-in ones work.
    """
    if not torch.cuda.is_available():
        return "this PyTorch finds no CUDA device"
    if (device.index or 0) >= torch.cuda.device_count():
        return f"PyTorch finds {torch.cuda.device_count()} CUDA device(s)"
    try:
        torch.special.ndtri(torch.full((1,), 0.5, dtype=torch.float64, device=device)).sum().item()
    except (RuntimeError, AssertionError) as error:
        lines = str(error).strip().splitlines() or [type(error).__name__]
        return next((line for line in lines if line.startswith("nvrtc")), lines[0])  # the compiler quotes its source
    return None
