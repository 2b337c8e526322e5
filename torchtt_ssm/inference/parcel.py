"""The engine's objects on their way to another process."""

from typing import Any, NamedTuple

import torch

from ..codec import Codec, Packed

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
