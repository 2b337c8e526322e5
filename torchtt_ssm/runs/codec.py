"""Trees of dataclasses, containers, tensors and scalars, as JSON text and one flat tensor for each dtype."""

import hashlib
import json
import operator
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

ALIGNMENT = 64  # bytes; kernels may round differently at another offset from such a boundary
SCALARS = (type(None), bool, int, float, str)
Packed = dict[str, Any]
Place = tuple[str | int, ...]
Divert = Callable[[Place, tuple[Any, ...]], tuple[str | None, tuple[Any, ...]]]
"""Given a tuple and its place in the tree: a key for the leading items that are kept elsewhere, and the rest."""


class Codec:
    """Stores the declared fields of the dataclasses in `classes`, under their keys. It builds no other class.

    Tensors come back with their strides and alignment, so that arithmetic on them repeats bit for bit.
    """

    def __init__(self, classes: Mapping[str, type]) -> None:
        self._classes = dict(classes)
        self._layouts = {cls: (name, [f.name for f in fields(cls) if f.init]) for name, cls in classes.items()}

    def pack(self, value: Any, divert: Divert | None = None) -> Packed:
        """Text and CPU tensors, which `torch.load` accepts with `weights_only=True`."""
        spans: dict[str, list[Tensor]] = {}

        def encode(node: Any, place: Place) -> Any:
            kind = type(node)
            if kind in SCALARS:
                return node
            if kind in self._layouts:
                name, keys = self._layouts[kind]
                return ["object", name, {key: encode(getattr(node, key), (*place, key)) for key in keys}]
            if isinstance(node, Tensor):
                return ["tensor", *_flatten(node, spans)]
            if kind is dict and all(type(key) is str for key in node):
                return ["dict", {key: encode(item, (*place, key)) for key, item in node.items()}]
            if kind is list or kind is tuple:
                key, rest = divert(place, node) if divert and kind is tuple else (None, node)
                items = [x if type(x) in SCALARS else encode(x, (*place, k)) for k, x in enumerate(rest)]
                return [kind.__name__, key, items]
            raise TypeError(
                f"cannot store the {kind.__name__} at {'.'.join(map(str, place))}: the codec does not list its class"
            )

        tree = json.dumps(encode(value, ()), separators=(",", ":"))
        packed: Packed = {
            "tree": tree,
            "tensors": {name: torch.cat(parts).detach().cpu() for name, parts in spans.items()},
        }
        packed["lengths"] = json.dumps({name: [part.numel() for part in parts] for name, parts in spans.items()})
        return packed | {"digest": _digest(packed)}

    def unpack(
        self, packed: Packed, device: torch.device, fetch: Callable[[Place, str], tuple[Any, ...]] | None = None
    ) -> Any:
        """The inverse of `pack`, with tensors on `device`. `fetch` returns the items that were diverted."""
        if _digest(packed) != packed["digest"]:
            raise ValueError("its checksum is wrong")
        lengths = json.loads(packed["lengths"])
        spans = {name: flat.to(device).split(lengths[name]) for name, flat in packed["tensors"].items()}

        def decode(node: Any, place: Place) -> Any:
            match node:
                case ["object", name, values]:
                    if name not in self._classes:
                        raise ValueError(f"it holds the unknown class {name!r}")
                    return self._classes[name](**{key: decode(item, (*place, key)) for key, item in values.items()})
                case ["tensor", name, number, shape, strides, offset]:
                    span = spans[name][number]
                    return torch.cat([span.new_zeros(offset), span]).as_strided(shape, strides, offset)
                case ["dict", values]:
                    return {key: decode(item, (*place, key)) for key, item in values.items()}
                case [kind, key, items]:
                    rest = [x if type(x) in SCALARS else decode(x, (*place, k)) for k, x in enumerate(items)]
                    return rest if kind == "list" else (*(fetch(place, key) if fetch and key else ()), *rest)
            return node

        return decode(json.loads(packed["tree"]), ())


def _flatten(tensor: Tensor, spans: dict[str, list[Tensor]]) -> tuple[str, int, Any, Any, int]:
    """Add the stretch of memory that `tensor` views to `spans`, and say how to view it again."""
    shape, strides, name = tensor.shape, tensor.stride(), str(tensor.dtype)
    length = tensor.numel() and 1 + sum(map(operator.mul, shape, strides)) - sum(strides)
    parts = spans.setdefault(name, [])
    parts.append(tensor.as_strided((length,), (1,)))
    return name, len(parts) - 1, shape, strides, int(tensor.storage_offset()) % (ALIGNMENT // tensor.element_size())


def _digest(packed: Packed) -> str:
    digest = hashlib.sha256((packed["tree"] + packed["lengths"]).encode())
    for flat in packed["tensors"].values():
        digest.update(flat.numpy().data)
    return digest.hexdigest()[:32]
