"""Telling whether a model is the one that a checkpoint was made with."""

import hashlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Bernoulli, Binomial, Categorical, Gumbel, MixtureSameFamily, NegativeBinomial

from ..models.calling.bound import BoundModel
from ..models.calling.joint import log_joint
from ..models.contract import Step
from ..models.datum import Datum
from ..models.distributions import laws
from ..numerics.points import seeded

PROBES = 11  # a prime, so that a wrong shape cannot broadcast by chance
ONCE_CLAMPED = (Bernoulli, Categorical, *laws.ONE_HOT, MixtureSameFamily, Gumbel)


@dataclass(frozen=True, eq=False)
class Identity:
    """A model's names and constants, and its joint density at a few points, which shows changes to its code."""

    name: str
    parameter_names: list[str]
    constants: dict[str, str]
    theta: Tensor  # (N, D)
    states: Tensor  # (N, 2, m)
    y: Tensor  # (n,); or (N, n) if it is exact, since one value would be impossible for the other rows
    log_density: Tensor  # (N,)

    @classmethod
    def of(cls, model: BoundModel, step: Step) -> "Identity":
        module, constants = model.module, _constants(model)
        with torch.no_grad(), model.context(), seeded(model.device, "identity"):
            theta = model.parameters.sample(PROBES)
            p = model.parameters.view(theta)
            before = model.with_valid_categories(laws.draw(model.flat.initial(p), PROBES))
            x = model.with_valid_categories(laws.draw(model.flat.transition(before, p, step), PROBES))
            y = laws.draw(model.flat.observation(x, p, step), PROBES).to(model.dtype)
        points = theta, torch.stack([before, x], 1), y if model.exact or model.point_mass else y[0]
        return cls(type(module).__name__, model.parameters.names, constants, *points, _score(model, step, *points))

    def difference(self, model: BoundModel, step: Step) -> str | None:
        """How `model` differs from the one that this describes, if it does."""
        constants, name = _constants(model), type(model.module).__name__
        if name != self.name:
            return f"it was {self.name} and is now {name}"
        if model.parameters.names != self.parameter_names:
            return f"its parameters were {self.parameter_names} and are now {model.parameters.names}"
        for key in self.constants:
            if self.constants[key] != constants.get(key):
                return f"its {key} was {self.constants[key]} and is now {constants.get(key, 'gone')}"
        if (model.state_dim, model.observation_dim) != (self.states.shape[2], self.y.shape[-1]):
            return "its state or its observation has another size"
        tolerance = torch.finfo(model.dtype).eps ** 0.5  # another device rounds differently
        # A density that was NaN shows nothing, and singular noise had such in older checkpoints.
        silent = self.log_density.isnan() | _improbable(model, step, self.theta, self.states, self.y)
        for score in (_score, _clamped_score):
            now = score(model, step, self.theta, self.states, self.y)
            if bool((now.isclose(self.log_density, tolerance, tolerance) | silent).all()):
                return None
        return "its laws give other densities"


def _score(model: BoundModel, step: Step, theta: Tensor, states: Tensor, y: Tensor) -> Tensor:
    with torch.no_grad(), model.context():
        rest = log_joint(model, [Datum(step, y, None, False)], theta, states)
        return model.parameters.log_prior(theta) + rest


def _clamped_score(model: BoundModel, step: Step, theta: Tensor, states: Tensor, y: Tensor) -> Tensor:
    """As older checkpoints hold it: by torch's formulas for observed counts, which keep a probability from 0 and 1."""
    with torch.no_grad(), model.context():
        law = laws.elementwise(model.flat.observation(states[:, 1], model.parameters.view(theta), step))
        if type(law) is Binomial:
            exact = laws.log_terms(law, y.expand(len(theta), -1))
            seen = torch.where(law.support.check(y), law.log_prob(y), -math.inf).where(~exact.isnan(), exact).sum(1)
        elif type(law) is NegativeBinomial:
            seen = laws.score(NegativeBinomial(law.total_count, logits=law.logits), y.expand(len(theta), -1))
        else:
            return _score(model, step, theta, states, y)
        return model.parameters.log_prior(theta) + (
            log_joint(model, [Datum(step, y, None, True)], theta, states) + seen
        )


def _improbable(model: BoundModel, step: Step, theta: Tensor, states: Tensor, y: Tensor) -> Tensor:
    """The rows (N,) at which y is so improbable that older checkpoints hold what torch's formulas clamp it to."""
    with torch.no_grad(), model.context():
        law = laws.elementwise(model.flat.observation(states[:, 1], model.parameters.view(theta), step))
        terms = laws.log_terms(law, y.expand(len(theta), -1)).reshape(len(theta), -1)
    rare = (terms < math.log(torch.finfo(model.dtype).eps) / 2).any(1) & isinstance(law, ONCE_CLAMPED)
    return rare & (torch.arange(len(theta), device=theta.device) > 0)  # the first row drew y


def _constants(model: BoundModel) -> dict[str, str]:
    found: dict[str, Any] = dict(model.module.named_parameters()) | dict(model.module.named_buffers())
    found |= {key: value for key, value in vars(model.module).items() if key[0] != "_" and key != "training"}
    return {key: text for key, value in found.items() if (text := _describe(value)) is not None}


def _describe(value: Any) -> str | None:
    """Text that is the same for equal numbers, strings, arrays and sequences of these; None for anything else."""
    if isinstance(value, Tensor):
        value = value.detach().cpu().numpy()
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return f"an array with checksum {hashlib.sha256(value.astype('<f8').tobytes()).hexdigest()[:12]}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(_describe(item) or '?' for item in value)}]"
    if isinstance(value, int | float | np.integer | np.floating):
        return repr(float(value))
    return repr(value) if isinstance(value, str) or value is None else None
