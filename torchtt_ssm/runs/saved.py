"""What a checkpoint holds, and the classes that may appear in it."""

from dataclasses import dataclass
from typing import Any

from ..data.header import Header
from ..data.series import Standardization
from ..inference import factored, particles, recursion, update
from ..inference.joint.signed import Signed
from ..inference.joint.state import Joint
from ..inference.parameters import bank, interpolation, marginal, tracking
from ..inference.states.train import filtering, frames, lookahead, slices
from ..inference.states.train.filter import TrainFilter
from ..models.contract import Step
from ..models.datum import Datum
from ..transport import composition, density, preconditioners, squared
from ..tt import bases, domains, train
from .codec import Codec
from .events import Tail
from .identity import Identity


@dataclass(frozen=True, eq=False)
class Saved:
    """A run after some steps."""

    identity: Identity
    options: dict[str, Any]  # the seed, the dtype and the settings
    header: Header
    data: tuple[Datum, ...]
    labels: tuple[float, ...]
    history: tuple[recursion.Diagnostics, ...]
    state: update.State
    seconds: float
    finished: bool  # whether `fit` ended at this step
    refined: recursion.Recursion | None  # what it then made of the state, if it changed it
    events: Tail


# The keys and the classes' field names are the stored format. A new field needs a default; any other change needs
# a new version of the checkpoint.
CODEC = Codec(
    {
        "Saved": Saved,
        "Identity": Identity,
        "Header": Header,
        "Standardization": Standardization,
        "Tail": Tail,
        "Step": Step,
        "Datum": Datum,
        "Diagnostics": recursion.Diagnostics,
        "State": update.State,
        "Particles": particles.Particles,
        "Factored": factored.Factored,
        "TrainFilter": TrainFilter,
        "Tracker": tracking.Tracker,
        "Baseline": tracking.Baseline,
        "Bank": bank.Bank,
        "Resolution": filtering.Resolution,
        "Frames": frames.Frames,
        "Interpolator": interpolation.Interpolator,
        "Marginal": marginal.Marginal,
        "Slice": slices.Slice,
        "Tilt": slices.Tilt,
        "Link": lookahead.Link,
        "Joint": Joint,
        "Signed": Signed,
        "Composition": composition.Composition,
        "Density": density.Density,
        "Layer": density.Layer,
        "Linear": preconditioners.Linear,
        "Conditional": preconditioners.Conditional,
        "SquaredTrain": squared.SquaredTrain,
        "Train": train.Train,
        "Hermite": bases.Hermite,
        "Legendre": bases.Legendre,
        "Fourier": bases.Fourier,
        "Lagrange": bases.Lagrange,
        "Gaussian": domains.Gaussian,
        "Bounded": domains.Bounded,
        "Algebraic": domains.Algebraic,
        "Tailed": domains.Tailed,
    }
)
