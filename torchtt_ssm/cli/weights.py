"""`--weights`. A run keeps a copy of them, since training may go on to change or remove the file that they came from.

The package `neural` is imported only where there are weights, to keep the start of the other commands quick.
"""

import io
import os
from pathlib import Path

import torch
from torch import Tensor, nn

from .console import say


def put_weights(model: nn.Module, path: str | None) -> None:
    """Load the weights at `path` into `model`, if there is a path."""
    if path is not None:
        from ..neural.weights import load_weights

        load_weights(model, path)


def copy_of_weights(model: nn.Module) -> bytes:
    """The content of a file from which `put_weights` restores the weights of `model`."""
    buffer = io.BytesIO()
    torch.save(model.state_dict(), buffer)
    return buffer.getvalue()


def kept_weights(given: str | None, *copies: Path) -> str | None:
    """The first of a run's `copies` that exists, or else the `given` path. A note says if that has other weights."""
    if (copy := next((path for path in copies if path.is_file()), None)) is None:
        return given
    if given is not None and os.path.realpath(given) != os.path.realpath(copy) and not _same(given, copy):
        say(f"note: {given} does not hold the weights that the run began with, so its own copy in {copy} is used")
    return str(copy)


def _same(given: str, copy: Path) -> bool:
    from ..neural.weights import read_weights

    kept = {key: value for key, value in read_weights(copy).items() if isinstance(value, Tensor)}
    try:
        now = read_weights(given)
    except (OSError, ValueError):
        return False
    return all(isinstance(now.get(key), Tensor) and value.equal(now[key].to(value)) for key, value in kept.items())
