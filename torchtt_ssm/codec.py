"""Trees of containers, tensors, scalars and the engine's classes, as JSON text and one flat tensor for each dtype."""

import hashlib
import json
import operator
from collections.abc import Callable, Collection
from dataclasses import fields, is_dataclass
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

ALIGNMENT = 64  # bytes; kernels may round differently at another offset from such a boundary
DIGEST_LENGTH = 32  # hexadecimal digits
SCALARS = (type(None), bool, int, float, str)
Packed = dict[str, Any]
Place = tuple[str | int, ...]
Divert = Callable[[Place, tuple[Any, ...]], tuple[str | None, tuple[Any, ...]]]
"""Given a tuple and its place in the tree: a key for the leading items that are kept elsewhere, and the rest."""
Fetch = Callable[[Place, str], tuple[Any, ...]]
"""Given a tuple's place and that key: the leading items."""


class Outdated(Exception):
    """A stored class is gone, or has other fields than it had."""


class Codec:
    """Stores plain values, and the dataclasses and named tuples that are defined in `packages`. It builds no others.

    An object is stored with its class's qualified name and the names of its fields, which must be the same when it
    is read. Tensors come back with their strides and alignment, so that arithmetic on them repeats bit for bit.
    """

    def __init__(self, *packages: str) -> None:
        self._prefixes = tuple(f"{package}." for package in packages)

    def _admits(self, module: str) -> bool:
        return f"{module}.".startswith(self._prefixes)

    def pack(self, value: Any, divert: Divert | None = None) -> Packed:
        """Text and CPU tensors, which `torch.load` accepts with `weights_only=True`."""
        spans: dict[str, list[Tensor]] = {}

        def encode(node: Any, place: Place) -> Any:
            kind: type = type(node)
            if kind in SCALARS:
                return node
            if isinstance(node, Tensor):
                return ["tensor", *_flatten(node, spans)]
            if kind is dict and all(type(key) is str for key in node):
                return ["dict", {key: encode(item, (*place, key)) for key, item in node.items()}]
            if kind is list or kind is tuple:
                key, rest = divert(place, node) if divert and kind is tuple else (None, node)
                items = [x if type(x) in SCALARS else encode(x, (*place, k)) for k, x in enumerate(rest)]
                return [kind.__name__, key, items]
            if self._admits(kind.__module__) and (keys := _keys(kind)) is not None:
                return ["object", _name(kind), {key: encode(getattr(node, key), (*place, key)) for key in keys}]
            if isinstance(node, type) and self._admits(node.__module__):
                return ["class", _name(node)]
            if isinstance(node, np.generic | torch.Size):
                return encode(node.item() if isinstance(node, np.generic) else tuple(node), place)
            raise TypeError(f"cannot store the {kind.__name__} at {'.'.join(map(str, place))}")

        tree = json.dumps(encode(value, ()), separators=(",", ":"))
        packed: Packed = {
            "tree": tree,
            "tensors": {name: torch.cat(parts).detach().cpu() for name, parts in spans.items()},
        }
        packed["lengths"] = json.dumps({name: [part.numel() for part in parts] for name, parts in spans.items()})
        return packed | {"digest": _digest(packed)}

    def unpack(
        self, packed: Packed, device: torch.device, fetch: Fetch | None = None, omit: Collection[Place] = ()
    ) -> Any:
        """The inverse of `pack`, with tensors on `device`, and with None at the places in `omit`."""
        if _digest(packed) != packed["digest"]:
            raise ValueError("its checksum is wrong")
        lengths = json.loads(packed["lengths"])
        spans = {name: flat.to(device).split(lengths[name]) for name, flat in packed["tensors"].items()}

        def decode(node: Any, place: Place) -> Any:
            match node:
                case _ if place in omit:
                    return None
                case ["object", name, values]:
                    build = self.builder(name, tuple(values))
                    return build(**{key: decode(item, (*place, key)) for key, item in values.items()})
                case ["class", name]:
                    return self._find(name)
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

    def builder(self, name: str, keys: tuple[str, ...]) -> Callable[..., Any]:
        """What makes an object from the stored fields `keys`."""
        if _keys(cls := self._find(name)) != keys:
            raise Outdated(f"{name} has other fields")
        return cls

    def _find(self, name: str) -> type:
        module, _, attribute = name.partition(":")
        try:
            found = operator.attrgetter(attribute)(import_module(module)) if self._admits(module) else None
        except (ImportError, AttributeError):
            found = None
        if not isinstance(found, type) or _name(found) != name:
            raise Outdated(f"there is no class {name}")
        return found


def tensor_bytes(node: Any) -> int:
    """About what the tensors of a tree take when it is packed."""
    if isinstance(node, Tensor):
        return node.numel() * node.element_size()
    if type(node) in (list, tuple, dict):
        return sum(map(tensor_bytes, node.values() if type(node) is dict else node))
    return sum(tensor_bytes(getattr(node, key)) for key in _keys(node.__class__) or ())


def _name(cls: type) -> str:
    return f"{cls.__module__}:{cls.__qualname__}"


@cache
def _keys(cls: type) -> tuple[str, ...] | None:
    """The arguments that make a dataclass or a named tuple; None for any other class."""
    if is_dataclass(cls):
        return tuple(field.name for field in fields(cls) if field.init)
    return getattr(cls, "_fields", None) if issubclass(cls, tuple) else None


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
    return digest.hexdigest()[:DIGEST_LENGTH]
