"""Putting trained weights into a model."""

import pickle
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..models.contract import ModelError

PREFIX = "model."  # of the model's keys in a checkpoint of `HybridModule`
SHOWN = 4  # names of each kind in an error


def read_weights(path: str | PathLike[str]) -> dict[str, Tensor]:
    """The model's state dict, from a checkpoint of `HybridModule` or from a file that holds only that.

    The file is read with `weights_only=True`, so no code in it runs.
    """
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no file of weights at {path}")
    try:
        stored: Any = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, ValueError, LookupError, OSError) as error:
        raise ValueError(
            f"{path} is damaged, or holds more than tensors and plain values. Give a checkpoint of HybridModule, or "
            "what torch.save(model.state_dict(), path) writes"
        ) from error
    if isinstance(stored, Mapping) and isinstance(stored.get("state_dict"), Mapping):
        stored = stored["state_dict"]
        if any(key.startswith(PREFIX) for key in stored):
            stored = {key.removeprefix(PREFIX): value for key, value in stored.items() if key.startswith(PREFIX)}
    if not (isinstance(stored, Mapping) and any(isinstance(value, Tensor) for value in stored.values())):
        raise ValueError(f"{path} holds no state dict; give a checkpoint of HybridModule, or a saved state_dict()")
    return dict(stored)


def load_weights(model: nn.Module, path: str | PathLike[str]) -> None:
    """Put the weights of `read_weights` into `model`. If they do not fit, it is left as it was.

    Raises:
        ModelError: It names the weights that are missing, unexpected, of another shape or not finite.
    """
    stored, own = read_weights(path), model.state_dict(keep_vars=True)
    shared = [key for key in own if isinstance(stored.get(key), Tensor) and not nn.parameter.is_lazy(own[key])]
    faults = {
        "the file lacks": [key for key in own if key not in stored],
        "the model has no": [key for key in stored if key not in own],
        "the shapes differ for": [
            f"{key}, which is {tuple(stored[key].shape)} in the file and {tuple(own[key].shape)} in the model"
            for key in shared
            if stored[key].shape != own[key].shape
        ],
        "the file has NaN in": [key for key in shared if stored[key].isnan().any() and not own[key].isnan().any()],
    }
    if found := [f"{fault} {_listed(keys)}" for fault, keys in faults.items() if keys]:
        raise ModelError(f"the weights in {path} do not fit {type(model).__name__}: {'; '.join(found)}")
    for key in shared:  # weights that were trained in float64 keep their digits
        if stored[key].dtype == torch.float64 and own[key].is_floating_point():
            own[key].data = own[key].data.double()
    model.load_state_dict(stored)


def _listed(keys: list[str]) -> str:
    return ", ".join(keys[:SHOWN]) + (f" and {len(keys) - SHOWN} more" if len(keys) > SHOWN else "")
