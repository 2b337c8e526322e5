"""Many series as PyTorch holds them: a tensor (B, T, n) or a data set, and inputs that are shared or for each."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .series import DataError, Series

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
        covariates, times = (*more, *(covariates, times)[len(more) :])
    series = dict(data) if isinstance(data, Mapping) else dict(enumerate(_on_host(data), 1))
    inputs = (
        _for_each(what, _on_host(given), series) for what, given in (("times", times), ("covariates", covariates))
    )
    return list(zip(series, series.values(), *inputs, strict=True))


def _on_host(values: Any) -> Any:
    """A tensor as an array, by one copy from its device."""
    if not hasattr(values, "detach"):
        return values
    values = values.detach().cpu()
    return (values.double() if values.is_floating_point() else values).numpy()


def _for_each(what: str, given: Any, series: Mapping[Any, Any]) -> list[Any]:
    """What each series gets of the `given` times or covariates."""
    if isinstance(given, Mapping):
        given = {str(label): value for label, value in given.items()}
        if lacking := [label for label in series if str(label) not in given]:
            raise DataError(f"{what} has nothing for series {str(lacking[0])!r}")
        return [given[str(label)] for label in series]
    if not isinstance(given, list | tuple | np.ndarray) or not len(given) or (axes := _axes(given[0])) == 0:
        return [given] * len(series)
    if what == "covariates" and axes == 1:  # these are the rows of all series, or the one covariate of each
        lengths = [len(own) if isinstance(own, Series) or _axes(own) else 0 for own in series.values()]
        shared, apart = set(lengths) == {len(given)}, lengths == [len(item) for item in given]
        if shared and apart:
            raise DataError("covariates of two axes could be (T, k) or (B, T) here; give them as (B, T, k)")
        if shared:
            return [given] * len(series)
    if len(given) != len(series):
        raise DataError(
            f"{what} must serve all series, or have an item for each of the {len(series)}; got {len(given)}"
        )
    return list(given)


def _axes(item: Any) -> int:
    return 1 + max(map(_axes, item[:1]), default=0) if isinstance(item, list | tuple) else getattr(item, "ndim", 0)
