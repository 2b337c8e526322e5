"""The engine's objects on their way to another process or device."""

from typing import Any, NamedTuple, TypeVar

import torch

from ..codec import Codec, Packed

T = TypeVar("T")
ENGINE_CODEC = Codec(*(f"torchtt_ssm.{package}" for package in ("inference", "models", "transport", "tt")))


class Parcel(NamedTuple):
    """A tree in a form that pickles: without cached closures, and with its tensors as a few arrays.

    As tensors, multiprocessing would spend a file descriptor on each, and need the sender to stay alive.
    """

    packed: Packed

    @classmethod
    def of(cls, tree: Any) -> "Parcel":
        packed = ENGINE_CODEC.pack(tree)
        return cls(packed | {"tensors": {name: flat.numpy() for name, flat in packed["tensors"].items()}})

    def open(self, device: torch.device) -> Any:
        tensors = {name: torch.tensor(flat, device="cpu") for name, flat in self.packed["tensors"].items()}
        return ENGINE_CODEC.unpack(self.packed | {"tensors": tensors}, device)


def copy_to(tree: T, device: torch.device) -> T:
    """A copy of a tree of the engine's objects, with its tensors on `device`."""
    return ENGINE_CODEC.unpack(ENGINE_CODEC.pack(tree), device)
