"""Many series as PyTorch holds them: a tensor (B, T, n) or a data set, and inputs that are shared or for each."""

import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np

from .series import DataError, Series, from_tensor

Part = tuple[Any, Any, Any, Any]  # a series' label, its data, its times and its covariates


def is_batch(data: Any) -> bool:
    """Whether `data` is an array of three axes, or a data set such as a `TensorDataset`."""
    return getattr(data, "ndim", None) == 3 or _is_dataset(data)


def _is_dataset(data: Any) -> bool:
    """Without importing torch, which the command line loads late."""
    return any(kind.__name__ == "Dataset" and kind.__module__.startswith("torch.") for kind in type(data).__mro__)


def parts_of(data: Any, times: Any, covariates: Any) -> list[Part]:
    """The series of a batch, a mapping or a list. Those without labels are numbered from 1.

    An item of a data set is the observations (T, n), which may be followed by the covariates and then by the times.
    Otherwise `times` and `covariates` serve all series, or have an item for each: in a mapping, a list or an array.
    """
    if _is_dataset(data):
        items = [data[k] for k in range(len(data))] if hasattr(data, "__len__") else list(data)
        rows = [tuple(item) if isinstance(item, tuple | list) else (item,) for item in items]
        if not rows or {len(row) for row in rows} not in ({1}, {2}, {3}):
            raise DataError("a data set must have items of the form (y,), (y, covariates) or (y, covariates, times)")
        data, *more = map(list, zip(*rows, strict=True))
        if any(given is not None for given in (covariates, times)[: len(more)]):
            raise DataError("the data set has its own covariates or times; give them only once")
        covariates, times = more[0] if more else covariates, more[1] if more[1:] else times
    series = dict(data) if isinstance(data, Mapping) else dict(enumerate(_on_host(data), 1))
    lengths = {label: len(own) if isinstance(own, Series) or _axes(own) else 0 for label, own in series.items()}
    inputs = for_each("times", times, lengths), for_each("covariates", covariates, lengths)
    return list(zip(series, series.values(), *inputs, strict=True))


def _on_host(values: Any) -> Any:
    """A tensor as an array, by one copy from its device."""
    return from_tensor(values) if hasattr(values, "detach") else values


def for_each(what: str, given: Any, lengths: Mapping[Any, int]) -> list[Any]:
    """What each series gets of the `given` times or covariates, for series of these `lengths` by label."""
    given, count = _on_host(given), len(lengths)
    if isinstance(given, Mapping):
        given = {label_of(*key) if isinstance(key, tuple) else label_of(key): value for key, value in given.items()}
        labels = [label_of(*key) if isinstance(key, tuple) else label_of(key) for key in lengths]
        if lacking := [label for label in labels if label not in given]:
            raise DataError(f"{what} has nothing for series {lacking[0]!r}")
        return [given[label] for label in labels]
    if not isinstance(given, list | tuple | np.ndarray) or not (axes := max(map(_axes, given), default=0)):
        return [given] * count
    if what == "covariates" and axes == 1 and set(lengths.values()) == {len(given)}:  # these may be rows for all
        if list(lengths.values()) == [len(item) for item in given] and count > 1:
            raise DataError("covariates of two axes could be (T, k) or (B, T) here; give them as (B, T, k)")
        return [given] * count
    if len(given) != count:
        raise DataError(f"{what} must serve all series, or have an item for each of the {count}; got {len(given)}")
    return [item[:, 0] if what == "times" and np.shape(item)[1:] == (1,) else item for item in given]


def label_of(*keys: Any) -> str:
    """A series' label from its cell in each column of labels. A whole number reads the same as a float or an int."""
    texts = (str(int(key) if isinstance(key, float) and key.is_integer() else key) for key in keys)
    return unicodedata.normalize("NFC", "/".join(texts))


def _axes(item: Any) -> int:
    return 1 + max(map(_axes, item[:1]), default=0) if isinstance(item, list | tuple) else getattr(item, "ndim", 0)
