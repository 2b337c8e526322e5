"""Saying why a model gives a step no density, or no draw."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal, constraints

from ...numerics.internals import INNER_LAWS
from ..bad_rows import Failure, noting_failures
from ..contract import Step
from ..datum import Datum
from ..distributions import guards, laws, normals
from ..distributions.named import Part, owner
from ..distributions.noise import assemble
from ..distributions.supports import declared
from .bound import BoundModel

MOST = 0.5  # of the rows: a fault of fewer does not explain why all of them failed


def explain(model: BoundModel, datum: Datum, theta: Tensor, previous: Tensor | None) -> str:
    """Why `datum` has no density at `theta` (N, D) and the natural states `previous` (N, m), as a clause.

    Without `previous`, the states are drawn from `initial`. A `datum` with a row axis must have N rows.
    """
    cause, law = _walk(model, datum.step, theta, previous, datum.present, MOST, observed=not datum.empty)
    if cause is not None or law is None:
        return cause or "transition() leaves the state no finite value"
    y, inner = datum.y.expand(len(theta), -1), laws.elementwise(law)
    source, seen = f"the {type(inner).__name__} from observation()", ~y.isnan()
    support = declared(inner)
    if support is not constraints.real and (outside := ~support.check(y.nan_to_num())).shape == y.shape:
        if (cell := _first(outside & seen, 0.99)) is not None:
            return f"{_value(y, cell)} is outside the support of {source}, which is {_range(support, cell, y)}"
    elif support is not constraints.real and bool(outside.all()):
        return f"the values {y[0].tolist()} are outside the support of {source}, which is {support}"
    if type(inner) is Normal and (cell := _first((inner.scale == 0) & seen, MOST)) is not None:
        return (
            f"observation() has no noise, and {_value(y, cell)} cannot be met: the model and the earlier data fix it "
            "at another. Add noise"
        )
    root = normals.deficient_root(inner)
    if root is not None and float(normals.fixed_cells(root).any(-1).double().mean()) > MOST:
        return f"{source} has a singular covariance, and the values {y[0].tolist()} are off its subspace. Add noise"
    if (stated := laws.moments(inner)) is not None:
        mean, sd = (part.expand_as(y) for part in (stated[0], stated[1].sqrt()))
        spacing = torch.finfo(y.dtype).eps * y.abs()
        if y.dtype == torch.float32 and (cell := _first(sd < spacing, MOST)) is not None:
            return (
                f"{source} has an sd of {float(sd[cell]):.3g}, but float32 resolves only {float(spacing[cell]):.3g} "
                f"at {_value(y, cell)}. Use dtype float64, or centre the data"
            )
        distance = ((y - mean) / sd).abs().nan_to_num(0.0)
        column = int(distance.amin(0).argmax())
        cell = int(distance[:, column].argmin()), column
        if distance[cell] > 0:
            return (
                f"{_value(y, cell)} is too far from {source}, which at best has a mean of {float(mean[cell]):.6g} "
                f"and an sd of {float(sd[cell]):.3g}"
            )
    return f"{source} gives the values {y[0].tolist()} no density that the filter can find; check any fixed basis"


def explain_draw(model: BoundModel, step: Step, theta: Tensor, previous: Tensor | None) -> str:
    """Why some draws of a step are NaN, as a clause."""
    return _walk(model, step, theta, previous, None, 0.0)[0] or "the model drew NaN"


def _walk(
    model: BoundModel,
    step: Step,
    theta: Tensor,
    x: Tensor | None,
    present: Tensor | None,
    share: float,
    observed: bool = True,
) -> tuple[str | None, Any]:
    """The first fault of more than `share` of the rows in a law's parameters or a state; and the observation's law."""
    p, count, found = model.parameters.view(theta), len(theta), list[str]()
    x = None if x is None else model.with_valid_categories(x)
    for method in ("initial", "transition")[x is not None :]:

        def drawn(part: Part, method: str = method) -> Tensor:
            found.extend(_bad_arguments(owner(method, part.name), part.law, count, None, share))
            return laws.draw(part.law, count)

        known = len(found)
        with noting_failures() as failures:
            law = model.flat.initial(p) if x is None else model.flat.transition(x, p, step)
            x = assemble(law, count, model.state_dim, drawn)
        if (cell := _first(~x.isfinite(), share)) is not None:
            found[known:known] = _failed_calls(method, failures, share)
            name = model.state_names[cell[1]]
            found.append(f"{method}() gives the state {name!r} the value {_number(x[cell])}")
        x = model.with_valid_categories(x)
    if found or not observed or x is None:
        return next(iter(found), None), None
    with noting_failures() as failures:
        law = model.flat.observation(x, p, step)
    found += _failed_calls("observation", failures, share)
    found += _bad_arguments("observation()", law, count, present, share)
    return next(iter(found), None), law


def _failed_calls(method: str, failures: list[Failure], share: float) -> list[str]:
    return [f"{method}() {failure.cause}" for failure in failures if failure.share > share]


def _bad_arguments(source: str, law: Any, count: int, present: Tensor | None, share: float) -> Iterator[str]:
    for argument in guards.arguments(law):
        value, bad = argument.value, argument.outside()
        if argument.name != "logits":
            bad = bad | value.isinf()
        value, bad = (part.reshape(count if part.shape[:1] == (count,) else 1, -1) for part in (value, bad))
        if present is not None and present.shape[-1] == bad.shape[1]:
            bad = bad & present
        if (cell := _first(bad, share)) is not None:
            number = value.expand_as(bad)[cell]
            rule = "be positive" if argument.high is None else f"lie between {argument.low:g} and {argument.high:g}"
            rule = rule if number.isfinite() else "be a finite number"
            yield f"{source} gives a {type(law).__name__} the {argument.name} {_number(number)}, which must {rule}"
    for name in INNER_LAWS:
        if (inner := getattr(law, "__dict__", {}).get(name)) is not None:
            yield from _bad_arguments(source, inner, count, present, share)


def _first(faults: Tensor, share: float) -> tuple[int, int] | None:
    """A row and a column of `faults` (N, k), if that column is at fault in more than `share` of the rows."""
    most, column = faults.double().mean(0).max(0)
    return (int(faults[:, column].byte().argmax()), int(column)) if most > share else None


def _number(value: Tensor | float) -> str:
    return f"{float(value):.9g}".replace("nan", "NaN")


def _value(y: Tensor, cell: tuple[int, int]) -> str:
    return f"the value {_number(y[cell])}" + (f" in column {cell[1] + 1}" if y.shape[1] > 1 else "")


def _range(support: Any, cell: tuple[int, int], y: Tensor) -> str:
    if support is constraints.boolean:
        return "0 and 1"
    ends = [getattr(support, name, None) for name in ("lower_bound", "upper_bound")]
    low, high = (
        end is not None and _number(end.expand_as(y)[cell] if isinstance(end, Tensor) else end) for end in ends
    )
    kind = "the whole numbers" if support.is_discrete else "the interval"
    return f"{kind} from {low or 'minus infinity'} to {high or 'infinity'}"
