"""The model's laws as functions of the state and of standard normal noise, at several points of each row."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ....models import noise
from ....models.bound import BoundModel
from ....models.contract import Parameters
from ....models.datum import Datum
from ....models.named import Part, owner
from ..protocol import Unsuited
from .affine import POINTS, Checked, Evaluate, Probes

NEGLIGIBLE = 1e-9  # of the relevance: rows that are not linear may have this much, and are then marked as wrong


@dataclass(frozen=True, eq=False)
class Rows:
    """`theta` (n, D), which keeps its copies for the points of a check."""

    theta: Tensor
    _views: dict[int, Parameters] = field(default_factory=dict, init=False, repr=False)

    def view(self, model: BoundModel, points: int) -> Parameters:
        found = self._views.get(points) or model.parameters.view(self.theta.repeat(points, 1))
        if points == POINTS:
            self._views[points] = found
        return found


def gaussian_value(method: str, part: Part, z: Tensor) -> Tensor:
    if not noise.is_gaussian(part.law):
        raise Unsuited(f"{owner(method, part.name)} {'is' if part.name else 'returns'} a {type(part.law).__name__}")
    return noise.quantile(part, z[:, part.columns])


def evaluator(
    model: BoundModel,
    method: str,
    rows: Rows,
    datum: Datum | None,
    choose: Callable[[str, Part, Tensor], Tensor] = gaussian_value,
) -> Evaluate:
    """`choose` gives each part of the law its value, from the noise (N, k)."""

    def evaluate(x: Tensor, w: Tensor) -> Tensor:
        (points, dim, count), cells = x.shape, w.shape[1]
        p, law = rows.view(model, points), Any
        if datum is None:
            law = model.flat.initial(p)
        else:
            own = datum if datum.shared else datum.select(torch.arange(count, device=x.device).repeat(points))
            try:
                law = getattr(model.flat, method)(x.mT.to(model.dtype).reshape(-1, dim), p, own.step)
            except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
                raise Unsuited(f"{method}() has a covariance that is not positive at some x") from None
        z = w.mT.to(model.dtype).expand(-1, count, -1).reshape(-1, cells)
        values = noise.assemble(law, len(z), cells, lambda part: choose(method, part, z))
        return values.reshape(points, count, cells).mT.double().contiguous()

    return evaluate


def require_linear(
    model: BoundModel, method: str, checked: Checked, probes: Probes, evaluate: Evaluate, relevance: Tensor
) -> Tensor | None:
    """The negligible rows (n,) that are not linear, if there may be any. `Unsuited` if they are not negligible."""
    if checked.bent is None:
        return None
    rows = checked.bent.any(0).any(0)
    if float(relevance @ rows.to(relevance.dtype)) <= NEGLIGIBLE:
        return rows
    cell = int(checked.bent.any(0).sum(1).argmax())
    name = "" if method == "observation" or not model.flat.named else model.state_names[cell]
    still = probes.check(lambda x, w: evaluate(x, 0 * w), checked.bent.shape[1], None).bent
    curved = still is not None and bool(still[:, cell].any())
    fault = "a mean that is not affine in x" if curved else "noise that depends on x, or does not enter linearly"
    raise Unsuited(f"{owner(method, name)} has {fault}")
