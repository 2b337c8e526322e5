"""Whether a model reads a field of one step."""

from contextlib import suppress

import torch

from ...numerics.points import seeded
from ..contract import Step
from ..distributions import laws
from .bound import BoundModel
from .reading import PartialStep


def reads(model: BoundModel, step: Step, field: str) -> bool:
    """Whether `transition` or `observation` asks `step` for `field`, at a few draws from the prior."""
    asked: set[str] = set()
    lacking = PartialStep.of({name: value for name, value in vars(step).items() if name != field}, asked)
    with suppress(Exception), torch.no_grad(), model.context(), seeded(model.device, "reads"):
        p = model.parameters.view(model.parameters.sample(3))
        x = model.with_valid_categories(laws.draw(model.flat.initial(p), 3))
        x = model.with_valid_categories(laws.draw(model.flat.transition(x, p, lacking), 3))
        laws.draw(model.flat.observation(x, p, lacking), 3)
    return bool(asked)
