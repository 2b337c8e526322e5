"""The log-density of fixed paths as a function of the weights, with as few calls of the model as it allows."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Normal

from ..models.calling.bound import BoundModel
from ..models.calling.joint import step_term
from ..models.calling.reading import learn_reads
from ..models.calling.stacks import Stack, Table
from ..models.calling.vmapping import agree
from ..models.contract import ModelError, Step
from ..models.datum import Datum
from ..models.distributions import laws, noise
from ..models.distributions.named import Part


class Span(NamedTuple):
    """The steps `burn_in + 1` to `length` of a window count, and the initial law does if it starts its series."""

    burn_in: int
    length: int
    initial: bool


@contextmanager
def differentiable(bound: BoundModel) -> Iterator[None]:
    """The model's context without autocast. cuDNN cannot differentiate a recurrent layer in evaluation mode."""
    enabled = torch.backends.cudnn.enabled
    with bound.context(), torch.autocast(bound.device.type, enabled=False):
        torch.backends.cudnn.enabled = enabled and not any(isinstance(m, nn.RNNBase) for m in bound.module.modules())
        try:
            yield
        finally:
            torch.backends.cudnn.enabled = enabled


class Runner(nn.Module):
    """`functional_call` lends weights to a module only during its `forward`, which a model does not have."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, function: Callable[[], Tensor]) -> Tensor:
        return function()


class PathScorer:
    """The terms of log p(x, y | theta) that belong to the `spans` of the W windows of a cohort.

    A term is a pair of a step and a window. All pairs are the rows of one call, if the model then gives what it gives
    step by step. A coordinate without noise that depends on the weights must follow them, one step after another.
    """

    def __init__(self, bound: BoundModel, data: Sequence[Datum], spans: Sequence[Span]) -> None:
        if fault := bound.first_of("simulated"):
            raise ModelError(f"training needs the density of a path for its gradient, but {fault}")
        self.bound, self.data, self.spans = bound, data, spans
        pairs = [(k, w) for k in range(len(data)) for w, span in enumerate(spans) if span.burn_in <= k < span.length]
        edges = [i for i, pair in enumerate(pairs) if not i or pair[0] != pairs[i - 1][0]]
        self._pairs = pairs
        self._blocks = [(pairs[low][0], slice(low, high)) for low, high in pairwise([*edges, len(pairs)])]
        self._steps, self._windows = torch.tensor(pairs, device=bound.device).T
        starting = [w for w, span in enumerate(spans) if span.initial]
        self._starting = torch.tensor(starting, dtype=torch.long, device=bound.device)
        self._stacks: bool | None = None
        self._follows = False

    def __len__(self) -> int:
        return len(self._steps)

    @cached_property
    def _stacked(self) -> Datum:
        """One row for each pair."""
        y = torch.stack([datum.y.expand(len(self.spans), -1) for datum in self.data])[self._steps, self._windows]
        steps = _steps_of(self.data, len(self.spans))
        table = Table([[steps[k][w] for k, w in self._pairs]], y[None])
        return Datum(replace(table.stack(0), on_trial=True), y, None if table.complete[0] else ~y.isnan(), False)

    def __call__(self, live: nn.Module, theta: Tensor, states: Tensor) -> Tensor:
        """(W, J) in float64 under the weights of `live`, for `theta` (W, J, D) and `states` (W, J, T + 1, m)."""
        bound = self.bound
        weights = {
            f"model.{name}": weight.to(bound.device, bound.dtype if weight.is_floating_point() else weight.dtype)
            for name, weight in live.named_parameters()
        }
        run = partial(torch.func.functional_call, Runner(bound.module))
        with differentiable(bound):
            if self._stacks is None:
                with torch.no_grad():
                    nonzero = {name: _without_zeros(weight) for name, weight in weights.items()}
                    self._stacks = run(nonzero, (lambda: self._can_stack(theta[:, :1], states[:, :1]),))
            return run(weights, (lambda: self._total(theta, states),))

    def _total(self, theta: Tensor, states: Tensor) -> Tensor:
        follows = self._follows
        total, first = theta.new_zeros(theta.shape[:2], dtype=torch.float64), states[:, :, 0]
        if len(self._starting):
            p, given = self.bound.parameters.view(theta[self._starting].flatten(0, 1)), first[self._starting]
            law = self.bound.flat.initial(p)
            self._watch(law, given.flatten(0, 1))
            x, terms = noise.complete(law, given.flatten(0, 1))
            total = total.index_add(0, self._starting, terms.double().view(given.shape[:2]))
            first = first.index_copy(0, self._starting, x.view_as(given))
        found = None
        if self._stacks and not follows:
            try:
                found = self._together(theta, states)
            except Exception:  # these paths took the model down another branch; a fault of its own is raised below
                self._stacks = False
        if found is None:
            found = self._in_turn(theta, states, first if follows else None)
        if self._follows and not follows:
            return self._total(theta, states)
        return total.index_add(0, self._windows, found)

    def _watch(self, law: Any, given: Tensor) -> None:
        """Note whether a coordinate without noise depends on the weights."""
        if not (self.bound.has_density or self._follows):
            self._follows = _moves(law, given)

    def _terms(self, datum: Datum, theta: Tensor, before: Tensor, after: Tensor) -> tuple[Tensor, Tensor]:
        """The states (P, J, m) and the log-densities (P, J) of P pairs. `datum` has a row for each of their paths."""
        bound, p = self.bound, self.bound.parameters.view(theta.flatten(0, 1))
        term = step_term(bound, datum, p, before.flatten(0, 1), after.flatten(0, 1), follow=self._follows)
        self._watch(term.transition, after.flatten(0, 1))
        if bound.exact and term.y is not None and _moves(term.observation, datum.y.expand_as(term.y)):
            raise ModelError("observation() is exact and depends on the weights, so paths give no gradient; add noise")
        return term.x.view_as(after), term.log_density.view(after.shape[:2])

    def _together(self, theta: Tensor, states: Tensor) -> Tensor:
        steps, windows = self._steps, self._windows
        datum = self._stacked.select(torch.arange(len(self), device=steps.device).repeat_interleave(theta.shape[1]))
        return self._terms(datum, theta[windows], states[windows, :, steps], states[windows, :, steps + 1])[1]

    def _in_turn(self, theta: Tensor, states: Tensor, x: Tensor | None) -> Tensor:
        """With the first states `x`, those without noise are computed afresh from them."""
        found: list[Tensor] = []
        for k, block in self._blocks:
            windows, after = self._windows[block], states[:, :, k + 1]
            before = states[:, :, k] if x is None or (k and not found) else x
            datum = self.data[k].select(windows.repeat_interleave(theta.shape[1]))
            moved, terms = self._terms(datum, theta[windows], before[windows], after[windows])
            x = None if x is None else after.index_copy(0, windows, moved)
            found.append(terms)
        return torch.cat(found)

    def _can_stack(self, theta: Tensor, states: Tensor) -> bool:
        """Whether one call gives the terms of these paths. A fault of the model's own is raised later, step by step."""
        stack = self._stacked.step
        assert isinstance(stack, Stack)
        found = learn_reads(stack, lambda: self._together(theta, states), self.bound.device)
        if found is None or not stack.used:
            return found is not None
        with suppress(Exception):
            return bool(agree(found, self._in_turn(theta, states, None), states.dtype).all())
        return False


def _without_zeros(weight: Tensor) -> Tensor:
    """A weight of zero hides a wrong input from a comparison of densities, although its gradient is then wrong."""
    return weight.masked_fill(weight == 0, 0.1) if weight.is_floating_point() else weight


def _steps_of(data: Sequence[Datum], count: int) -> list[list[Step]]:
    """At each time, the step of each of the `count` windows."""
    first = data[0].step
    if not isinstance(first, Stack):
        return [[datum.step] * count for datum in data]
    series = first.rows.tolist()
    return [[steps[k] for k in series] for steps in first.table.steps]


def _moves(law: Any, value: Tensor) -> bool:
    """Whether a cell without noise depends on the weights."""
    fixed = []

    def given(part: Part) -> Tensor:
        inner = laws.elementwise(part.law)
        fixed.append(type(inner) is Normal and inner.loc.requires_grad and bool((inner.scale == 0).any()))
        return value[:, part.columns]

    return noise.assemble(law, len(value), value.shape[1], given).requires_grad or any(fixed)
