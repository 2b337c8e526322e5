"""Momentum from batch to batch, and a running mean of the weights.

Updates on fixed paths are a step of the EM algorithm, which creeps wherever the data say much less than the paths do.
So each batch starts ahead of the last one's result, by Nesterov's rule. That raises the noise, which the mean removes.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
from torch import Tensor

MOMENTUM = 0.8  # the slow directions then move five times as fast, and the others get twice the noise
FULL_STEPS = 16  # batches; later steps shrink as one over the root of their number, as noise inflates learned scales
RECENCY = 9  # the mean counts the n-th batch by about n^8, so it lags by a tenth of the training so far


@dataclass(eq=False)
class Acceleration:
    """Between batches a model holds the mean. The tensors are offsets, by name, so a change from outside lasts."""

    batches: int = 0
    push: dict[str, Tensor] = field(default_factory=dict)  # from the last batch's result to the next one's start
    lead: dict[str, Tensor] = field(default_factory=dict)  # from the mean to that start

    @contextmanager
    def ahead(self, weights: Mapping[str, Tensor]) -> Iterator["Stride"]:
        """Inside, the weights are those that training has reached. They leave as the mean, with the stride in it."""
        weights = {name: weight.detach() for name, weight in weights.items()}
        means = {name: weight.clone() for name, weight in weights.items()}
        starts = {name: mean + self.lead[name].to(mean) if name in self.lead else mean for name, mean in means.items()}
        stride = Stride(weights)
        try:
            for name, weight in weights.items():
                weight.copy_(starts[name])
            yield stride
            if stride.count:
                means = self._advance(means, starts, stride.end)
        finally:
            for name, weight in weights.items():
                weight.copy_(means[name])

    def _advance(
        self, means: dict[str, Tensor], starts: dict[str, Tensor], ends: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        self.batches = n = self.batches + 1
        share, momentum, found = min(FULL_STEPS / n, 1) ** 0.5, min((n - 1) / (n + 2), MOMENTUM), {}
        for name, start in starts.items():
            step = share * (ends[name] - start)
            self.push[name] = momentum * (step + self.push[name].to(step) if name in self.push else step)
            found[name] = means[name].lerp(start + step, RECENCY / (n + RECENCY - 1))
            self.lead[name] = start + step + self.push[name] - found[name]
        return found


@dataclass(eq=False)
class Stride:
    """Where one batch's updates lead: to the mean of the weights that are noted, without the optimiser's jitter."""

    weights: Mapping[str, Tensor]
    end: dict[str, Tensor] = field(default_factory=dict)
    count: int = 0

    def note(self) -> None:
        self.count += 1
        for name, weight in self.weights.items():
            self.end[name] = torch.lerp(self.end.get(name, weight), weight, 1 / self.count)
