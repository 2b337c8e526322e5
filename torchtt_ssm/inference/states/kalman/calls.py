"""The model's laws as functions of the state and of standard normal noise, at several points of each row."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ....models.calling.bound import BoundModel
from ....models.calling.reading import StepUse
from ....models.contract import Step
from ....models.datum import Datum
from ....models.distributions import noise
from ....models.distributions.named import Part, owner
from ..protocol import Unsuited
from ..rows import Rows, repeated
from .affine import Checked, Probes

NEGLIGIBLE = 1e-9  # of the relevance: rows that are not linear may have this much, and are then marked as wrong


def gaussian_value(method: str, part: Part, z: Tensor) -> Tensor:
    if not noise.is_gaussian(part.law):
        raise Unsuited(f"{owner(method, part.name)} {'is' if part.name else 'returns'} a {type(part.law).__name__}")
    return noise.quantile(part, z[:, part.columns])


@dataclass(frozen=True, eq=False)
class Call:
    """One of the model's methods at one step, as an `Evaluate`. `choose` gives each part of the law its value."""

    model: BoundModel
    method: str
    rows: Rows
    datum: Datum | None
    choose: Callable[[str, Part, Tensor], Tensor] = gaussian_value
    use: StepUse | None = None  # to find out whether the law is `timeless`; `choose` may then be called twice

    @property
    def timeless(self) -> bool:
        """Whether the calls so far have ignored the step, but for the fields that `use` gives them."""
        return self.use is not None and self.use.ignored

    def law(self, x: Tensor, step: Step | None) -> Any:
        """At the points (P, m, n)."""
        model, (points, dim, _) = self.model, x.shape
        p = self.rows.view(model, points)
        if step is None:
            return model.flat.initial(p)
        try:
            return getattr(model.flat, self.method)(x.mT.to(model.dtype).reshape(-1, dim), p, step)
        except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
            raise Unsuited(f"{self.method}() has a covariance that is not positive at some x") from None

    def __call__(self, x: Tensor, w: Tensor) -> Tensor:
        (points, _, count), cells = x.shape, w.shape[1]
        z = w.mT.to(self.model.dtype).expand(-1, count, -1).reshape(-1, cells)

        def drawn(step: Step | None) -> Tensor:
            return noise.assemble(self.law(x, step), len(z), cells, lambda part: self.choose(self.method, part, z))

        step = None if self.datum is None else repeated(self.datum, points).step
        values = drawn(step) if step is None or self.use is None else self.use(drawn, step)
        return values.reshape(points, count, cells).mT.double().contiguous()

    def require_linear(self, checked: Checked, probes: Probes, relevance: Tensor) -> Tensor | None:
        """The negligible rows (n,) that are not linear, if there may be any. `Unsuited` if they are not negligible."""
        if checked.bent is None:
            return None
        rows = checked.bent.any(0).any(0)
        if float(relevance @ rows.to(relevance.dtype)) <= NEGLIGIBLE:
            return rows
        cell = int(checked.bent.any(0).sum(1).argmax())
        name = self.model.state_names[cell] if self.method != "observation" and self.model.flat.named else ""

        def mean(method: str, part: Part, z: Tensor) -> Tensor:
            return part.law.mean if noise.is_gaussian(part.law) else self.choose(method, part, z)

        still = probes.check(replace(self, choose=mean), checked.bent.shape[1], None).bent
        curved = still is not None and bool(still[:, cell].any())
        fault = "a mean that is not affine in x" if curved else "noise that depends on x, or does not enter linearly"
        raise Unsuited(f"{owner(self.method, name)} has {fault}")
