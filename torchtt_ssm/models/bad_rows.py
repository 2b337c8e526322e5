"""Torch's functions that fail for a whole batch when one row is bad, in forms that spoil only that row.

A filter calls the model at trial points, and at some of them a matrix is singular or a flow has blown up. Inside
`RowsApart` such a row gets NaN, which the filters take for zero density and count, and the other rows are as before.
It is a `TorchFunctionMode`, so it holds for one thread and changes nothing in torch. `devices.call_model` enters it.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, linalg
from torch.overrides import TorchFunctionMode

from ..numerics import counts
from ..numerics.cholesky import cholesky
from ..numerics.internals import with_hidden_axes

Function = Callable[..., Any]
FIRST_ARGUMENTS = ("input", "A")


class Failure(NamedTuple):
    cause: str  # as in "calls inv on a singular matrix"
    share: float  # of the call's matrices or cells; under vmap, the largest over its slices
    unsolved: bool  # whether the law exists there, and was only too hard to compute


_failures: ContextVar[list[Failure] | None] = ContextVar("failures", default=None)


@contextmanager
def noting_failures() -> Iterator[list[Failure]]:
    """The list of what is turned into NaN inside, from which an error can name its cause."""
    token = _failures.set(found := list[Failure]())
    try:
        yield found
    finally:
        _failures.reset(token)


class RowsApart(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        replacement = REPLACEMENTS.get(func)
        if replacement is None:
            return func(*args, **kwargs or {})
        named = dict(kwargs or {})
        args = args or [named.pop(name) for name in FIRST_ARGUMENTS if name in named]
        return replacement(func, *args, **named) if args and "out" not in named else func(*args, **named)


def note_failure(cause: str, bad: Tensor, *, unsolved: bool = False) -> None:
    """Add a `Failure` to the list of `noting_failures`, if one is being kept."""
    if (found := _failures.get()) is not None:
        found.append(Failure(cause, float(with_hidden_axes(bad.double().mean()).max()), unsolved))


def _note(function: Function, what: str, bad: Tensor) -> None:
    note_failure(f"calls {function.__name__.removeprefix('linalg_')} on {what}", bad)


def _spoiled(result: Any, bad: Tensor) -> Any:
    """A tensor or a tuple of them, with NaN in the `bad` matrices' places. Its first axes are those of `bad`."""
    if not isinstance(result, Tensor):
        return type(result)([_spoiled(part, bad) for part in result])
    if not (result.numel() and (result.is_floating_point() or result.is_complex())):
        return result
    return torch.where(bad.view((*bad.shape, *[1] * (result.dim() - bad.dim()))), math.nan, result)


def _without(matrix: Tensor, bad: Tensor) -> Tensor:
    """With the identity in place of the `bad` matrices."""
    identity = torch.eye(*matrix.shape[-2:], dtype=matrix.dtype, device=matrix.device)
    return torch.where(bad[..., None, None], identity, matrix)


def _cholesky(function: Function, matrix: Tensor, upper: bool = False) -> Tensor:
    """A singular covariance keeps a factor, with zero columns, since noise may have deficient rank."""
    if matrix.is_complex():
        return function(matrix, upper=upper)
    factor = cholesky(matrix.mT if upper else matrix)
    what = "a matrix, such as the covariance of a MultivariateNormal, that is not positive definite or not finite"
    _note(function, what, factor[..., -1, -1].isnan())
    return factor.mT if upper else factor


def _factorised(checked: Function, function: Function, matrix: Tensor, *arguments: Any, **named: Any) -> Any:
    """For a `function` whose form `checked` reports singular matrices and does not raise."""
    *results, info = checked(matrix, *arguments, **named)
    _note(function, "a singular matrix", info != 0)
    if len(results) > 1:  # an LU factorisation, whose zero pivot spoils the solutions that are made from it
        return torch.return_types.linalg_lu_factor(results)  # type: ignore[attr-defined]
    (result,) = results
    vectors = bool(arguments) and (arguments[0].dim() == 1 or arguments[0].shape == matrix.shape[:-1])
    return torch.where((info != 0)[..., None] if vectors else (info != 0)[..., None, None], math.nan, result)


def _cholesky_inverse(function: Function, factor: Tensor, *arguments: Any, **named: Any) -> Tensor:
    bad = (factor.diagonal(dim1=-2, dim2=-1) == 0).any(-1)
    _note(function, "a singular matrix", bad)
    return _spoiled(function(_without(factor, bad), *arguments, **named), bad)


def _decomposed(function: Function, matrix: Tensor, *arguments: Any, **named: Any) -> Any:
    """For an iterative decomposition, which fails only at a matrix that is not finite."""
    bad = ~matrix.isfinite().flatten(-2).all(-1)
    _note(function, "a matrix that is not finite", bad)
    return _spoiled(function(_without(matrix, bad), *arguments, **named), bad)


def _counted(sampler: Function, function: Function, *parameters: Tensor, **named: Any) -> Tensor:
    if named:  # such as a generator of the user's own
        return function(*parameters, **named)
    drawn = sampler(*torch.broadcast_tensors(*parameters))
    _note(function, "a parameter that is NaN or out of its range", drawn.isnan())
    return drawn


def _bernoulli(function: Function, chance: Tensor, *arguments: Any, **named: Any) -> Tensor:
    if arguments or "p" in named:  # the tensor then gives only the shape
        return function(chance, *arguments, **named)
    bad = ~((chance >= 0) & (chance <= 1))
    _note(function, "a probability that is NaN or out of its range", bad)
    return _spoiled(function(chance.masked_fill(bad, 0.0), **named), bad)


def _normal(function: Function, mean: Any, std: Any = 1.0, *arguments: Any, **named: Any) -> Tensor:
    if not isinstance(std, Tensor):
        return function(mean, std, *arguments, **named)
    bad = ~(std >= 0)
    _note(function, "an sd that is NaN or negative", bad)
    return function(mean, std.masked_fill(bad, 0.0), *arguments, **named).masked_fill(bad, math.nan)


# An integer cannot be NaN. The next two give a bad row a valid index, and its state, which is NaN, rules it out.


def _multinomial(function: Function, weights: Tensor, *arguments: Any, **named: Any) -> Tensor:
    return function(weights.masked_fill(~weights.isfinite().all(-1, keepdim=True), 1.0), *arguments, **named)


def _cast(function: Function, value: Tensor, *arguments: Any, **named: Any) -> Tensor:
    """A vector that is NaN throughout may be a missing `step.previous`, which must not pass for an index."""
    targets = (*arguments, *named.values())
    integer = function in (Tensor.long, Tensor.int) or any(to is torch.int64 or to is torch.int32 for to in targets)
    if integer and value.is_floating_point():
        valid = value.nan_to_num(0.0, 0.0, 0.0)
        value = valid if value.dim() > 1 else torch.where(value.isfinite().any(), valid, value)
    return function(value, *arguments, **named)


REPLACEMENTS: dict[Any, Function] = {
    **dict.fromkeys([linalg.cholesky, torch.cholesky, Tensor.cholesky], _cholesky),
    **dict.fromkeys([linalg.inv, torch.inverse, Tensor.inverse], partial(_factorised, linalg.inv_ex)),
    linalg.solve: partial(_factorised, linalg.solve_ex),
    linalg.lu_factor: partial(_factorised, linalg.lu_factor_ex),
    **dict.fromkeys([torch.cholesky_inverse, Tensor.cholesky_inverse], _cholesky_inverse),
    **dict.fromkeys([linalg.eigh, linalg.eigvalsh, linalg.eig, linalg.eigvals], _decomposed),
    **dict.fromkeys([linalg.svd, linalg.svdvals, torch.svd, linalg.pinv, torch.pinverse, linalg.lstsq], _decomposed),
    torch.poisson: partial(_counted, counts.poisson),
    torch.binomial: partial(_counted, counts.binomial),
    **dict.fromkeys([torch.bernoulli, Tensor.bernoulli], _bernoulli),
    torch.normal: _normal,
    **dict.fromkeys([torch.multinomial, Tensor.multinomial], _multinomial),
    **dict.fromkeys([Tensor.long, Tensor.int, Tensor.to, Tensor.type], _cast),
}
