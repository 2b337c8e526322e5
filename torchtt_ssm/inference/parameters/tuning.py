"""Choosing the interpolator's chart and kernel, by how well they predict nodes that are left out."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...transport.points import normal_points
from ...transport.preconditioners import Conditional
from .interpolation import DEAD, Interpolator, radius

LENGTHS = (0.08, 0.13, 0.22, 0.36, 0.6, 1.0, 1.6, 2.5, 4.0)
NUGGETS = (1e-11, 1e-9, 1e-7, 1e-5, 1e-3)
KNEES = (math.inf, 20.0, 4.0, 1.0)
STARTS = ((1.6, 1e-9), (0.6, 1e-5))  # a smooth kernel and a rough one; walks from one may miss the other
GOOD_ENOUGH = 0.05  # nats
CHEAP_NODES, COSTLY_NODES = 100, 350
RIM_POINTS = 512


class _Trial(NamedTuple):
    score: float
    interpolator: Interpolator


class _Search:
    """The best trial so far. No kernel is tried twice."""

    def __init__(self, start: Interpolator, values: Tensor, weights: Tensor) -> None:
        self.values, self.weights = values, weights
        dim = start.nodes.shape[1]
        rim = normal_points(RIM_POINTS, dim, values.dtype, values.device)
        self.rim = start.design.color(rim * (radius(dim) / rim.norm(dim=1, keepdim=True)))[0]
        self.tried = {(start.chart, start.length, start.nugget)}
        self.score, self.best = self._judge(start)

    def _judge(self, kernel: Interpolator) -> _Trial:
        """With its best knee. False peaks at the rim count against it."""
        features, trials = kernel.features(self.rim), [kernel.with_knee(knee) for knee in KNEES]
        squashed = torch.stack([trial.squash(self.values)[0] for trial in trials], 1)
        overshoots = (features @ (kernel.operator @ squashed)).amax(0).clamp(0, 50)
        errors = torch.stack([trial.error(self.values, self.weights) for trial in trials])
        scores = (errors + 0.05 * overshoots).nan_to_num(math.inf).tolist()
        return min(map(_Trial, scores, trials), key=lambda trial: trial.score)

    def improves(self, margin: float = 1.0, **changes: Any) -> bool:
        kernel = replace(self.best, **changes)
        if (key := (kernel.chart, kernel.length, kernel.nugget)) in self.tried:
            return False
        self.tried.add(key)
        trial = self._judge(kernel)
        if better := trial.score < margin * self.score:
            self.score, self.best = trial
        return better


def tune(start: Interpolator, values: Tensor, log_posterior: Tensor, weights: Tensor) -> Interpolator:
    """For the log-likelihoods `values` (n,), whose errors count by `weights` (n,)."""
    deficits = (log_posterior.max() - log_posterior).nan_to_num(DEAD, DEAD).clamp_max(DEAD)
    search, bounded = _Search(replace(start, deficits=deficits), values, weights), bool(start.bounded.any())
    for length, nugget in STARTS[: 1 if len(values) > COSTLY_NODES else 2]:
        if search.score > GOOD_ENOUGH:
            search.improves(length=length, nugget=nugget)
    for chart in ["plain", *["natural"] * bounded, *["straight"] * isinstance(start.design, Conditional)]:
        search.improves(chart=chart)
    if bounded:  # a likelihood is often very smooth in natural units, which a kernel tuned to another chart hides
        search.improves(chart="natural", length=1.6, nugget=NUGGETS[0])
    for name, ladder in (("length", LENGTHS), ("nugget", NUGGETS)):
        first = ladder.index(getattr(search.best, name))
        for rungs in (ladder[first + 1 :], ladder[:first][::-1]):
            for rung in rungs:  # walk each way for as long as it pays, or trials are cheap and the fit is poor
                better = search.improves(0.97, **{name: rung})
                if not better and (len(values) > CHEAP_NODES or search.score < GOOD_ENOUGH):
                    break
            if getattr(search.best, name) != ladder[first]:
                break
    return search.best
