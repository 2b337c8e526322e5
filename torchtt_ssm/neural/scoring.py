"""The log-density of fixed paths as a function of the weights, with as few calls of the model as it allows."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..models.bound import BoundModel
from ..models.contract import Step
from ..models.datum import Datum
from ..models.joint import log_joint
from ..models.noise import complete


class _Watched(Step):
    """A step that notes whether any of its fields was read."""

    read = False

    def __getattribute__(self, name: str) -> Any:
        if name != "read":
            object.__setattr__(self, "read", True)
        return object.__getattribute__(self, name)


class PathScorer:
    """The terms of log p(x, y | theta) that belong to `rows`, for `theta` (N, D) and `states` (len(rows) + 1, N, m).

    A method that never reads `step` gives the same law at every step, so it gets all steps as the rows of one call.
    """

    def __init__(self, bound: BoundModel, rows: Sequence[Datum], theta: Tensor, states: Tensor, initial: bool) -> None:
        self.space, self.rows, self.theta, self.states, self.initial = bound.parameters, rows, theta, states, initial
        self.bound = bound
        self.y = torch.stack([row.y for row in rows])
        self.patterns: dict[tuple[bool, ...], list[int]] = {}  # the rows that miss the same cells
        for k, missing in enumerate(self.y.isnan().tolist()):
            if not rows[k].empty:
                self.patterns.setdefault(tuple(missing), []).append(k)

    def __call__(self, model: Any) -> Tensor:
        """(N,) in float64. It must be called inside the bound model's context."""
        if not self.bound.has_density:
            paths = self.states.transpose(0, 1)
            return log_joint(self.bound, self.rows, self.theta, paths, initial=self.initial, follow=True, module=model)
        model = replace(self.bound.flat, module=model)
        before, after = self.states[:-1], self.states[1:]
        total = self._sum(model.transition, before, after, list(range(len(self.rows))), None)
        for index in self.patterns.values():
            y = self.y[:, None].expand(-1, len(self.theta), -1)
            total = total + self._sum(model.observation, after, y, index, self.rows[index[0]].present)
        if self.initial:
            total = total + complete(model.initial(self.space.view(self.theta)), self.states[0]).log_density
        return total

    def _sum(
        self, method: Callable[..., Any], given: Tensor, values: Tensor, index: list[int], present: Tensor | None
    ) -> Tensor:
        """The sum over the steps `index` of the log-density of `values[k]` under the law `method(given[k])`."""
        p, step = self.space.view(self.theta), _Watched(**vars(self.rows[index[0]].step))
        object.__setattr__(step, "read", False)
        terms = [complete(method(given[index[0]], p, step), values[index[0]], present)[1][None]]
        if step.read:
            terms += [complete(method(given[k], p, self.rows[k].step), values[k], present)[1][None] for k in index[1:]]
        elif rest := index[1:]:
            law = method(given[rest].flatten(0, 1), self.space.view(self.theta.repeat(len(rest), 1)), step)
            terms.append(complete(law, values[rest].flatten(0, 1), present)[1].view(len(rest), -1))
        return torch.cat(terms).sum(0, dtype=torch.float64)
