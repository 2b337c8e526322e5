"""A model tied to a dtype and a device, seen in unconstrained coordinates."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ...numerics.context import default_dtype, full_precision
from ...numerics.internals import laws_validate
from ...numerics.points import seeded
from ..contract import Model, ModelError, Parameters, Step, require_model
from ..devices import CPU, model_device, moved
from ..distributions import laws
from ..distributions.named import HINT, NamedLaw, owner
from ..distributions.noise import complete
from ..distributions.supports import Box
from .arithmetic import CountedNumbers
from .fixed import Values
from .parameters import ParameterSpace
from .point_masses import observes_whole_numbers
from .probing import FAULTS, MAX_STATES, Kind, Probe, box_of, probe

CHECKED_ROWS, FEW_ROWS = 67, 7


@contextmanager
def model_context(dtype: torch.dtype, device: torch.device) -> Iterator[None]:
    """Inside, a model's numbers become tensors of the run's kind, laws do not validate, and no precision is dropped."""
    with default_dtype(dtype), full_precision(device), model_device(device), ExitStack() as stack:
        stack.callback(Distribution.set_default_validate_args, laws_validate())
        Distribution.set_default_validate_args(False)
        yield


def snapshot(model: Model, dtype: torch.dtype, device: torch.device) -> Model:
    """A copy in evaluation mode, so that neither dropout nor later training changes its densities."""
    require_model(model)
    return moved(model, device, dtype).eval()


def checked_values(model: Model, given: Mapping[str, Any] | None) -> Values | None:
    """What `ParameterSpace.checked` makes of the values that a caller wants to fix; None if there are none."""
    if given is None:
        return None
    with model_context(torch.float64, CPU), torch.no_grad(), seeded(CPU, "fixed"):
        like = torch.empty(0, dtype=torch.float64, device=CPU)
        return ParameterSpace(snapshot(model, like.dtype, CPU), like, math.inf).checked(given) or None


class BoundModel:
    """The model's shapes are checked once, on `step`. Its methods must be called inside `context()`.

    States are unconstrained and (N, m) unless a name says natural; `theta` is (N, D) in natural units.

    Attributes:
        flat: The laws in natural units. Its module says how to use them.
        state_names: One for each coordinate: `level`, `season[0]`; `x1` to `xm` for a plain model.
        categories: For each coordinate, how many values it takes, from 0, if `initial` or `transition` gives it a
            discrete law; else zero.
        probability_names: One for each of these values, as in `regime_p0`.
        point_mass: Whether cells of the observation lack noise and depend on whole numbers alone. Their
            log-probability is then 0 or -inf, and a filter weights by it as by any other.
        exact: Whether a cell of the observation lacks noise, and is no such point mass.
        has_density: Whether every coordinate of x_0 and x_1 is "noisy", and every cell of y_1 has noise.
        needs_particles: A clause that names the first coordinate of kind "count" or "simulated", or None.
    """

    def __init__(self, model: Model, dtype: torch.dtype, device: torch.device, step: Step) -> None:
        self.module, self.dtype, self.device = snapshot(model, dtype, device), dtype, device
        self.like, self._step = torch.empty(0, dtype=dtype, device=device), step
        with self.context(), torch.no_grad():
            self.parameters = ParameterSpace(self.module, self.like)
            # Two batch sizes, so that one of them differs from the state dimension.
            found, other = (self._probe(count, step) for count in (11, 13))
            _require_same_widths(found, other)
            self.point_mass = observes_whole_numbers(found, self.parameters, step)
            self.quietly: Callable[[], Any] = torch.inference_mode  # a fifth faster than no_grad
            try:
                with self.quietly():
                    self._probe(11, step)
            except (RuntimeError, ModelError):  # the model differentiates, or keeps tensors between calls
                self.quietly = torch.no_grad
        self.flat = found.flat
        self._boxes = [box_of(entries, self.flat.columns) for entries in (found.first, found.later)]
        self._kinds = [sum((entry.kinds for entry in part.values()), ()) for part in (found.first, found.later)]
        self.state_dim, self.observation_dim = len(self._kinds[0]), len(found.observed.kinds)
        self.exact = "determined" in found.observed.kinds and not self.point_mass
        self.has_density = not self.exact and {*self._kinds[0], *self._kinds[1]} == {"noisy"}
        self.state_names: list[str] = []
        self.categories: list[int] = []
        for name, entry in found.first.items():
            if name in self.parameters.sizes:
                raise ModelError(f"{owner('initial', name)} has the name of a parameter; rename one of them")
            size = len(entry.kinds)
            self.state_names += [(name if size == 1 else f"{name}[{j}]") if name else f"x{j + 1}" for j in range(size)]
            self.categories += [max(entry.categories, found.later[name].categories)] * size
        self.needs_particles = self.first_of("simulated") or self.first_of("count")
        values = [(j, value) for j, count in enumerate(self.categories) for value in range(count)]
        self.probability_names = [f"{self.state_names[j]}_p{value}" for j, value in values]
        self._discrete = torch.tensor(self.categories, device=device) > 0
        self._values = torch.tensor(values, dtype=torch.long, device=device).view(-1, 2).T

    def context(self) -> Any:
        return model_context(self.dtype, self.device)

    def _probe(self, count: int, step: Step) -> Probe:
        return probe(self.module, self.parameters.view(self.parameters.sample(count)), count, step, self.like)

    @cached_property
    def arithmetic(self) -> int:
        """About how many numbers the model's methods compute for one row: dozens, or thousands for a stiff flow."""
        totals = []
        for count in (11, 211):  # what does not depend on the rows cancels
            with self.context(), seeded(self.device, 0, "arithmetic"), CountedNumbers() as counted:
                self._probe(count, self._step)
            totals.append(counted.total)
        return max(totals[1] - totals[0], 0) // 200

    @cached_property
    def weight_count(self) -> int:
        """The numbers in the model's networks. Each costs a row about one product, which `arithmetic` does not see."""
        return sum(weight.numel() for weight in self.module.parameters())

    @property
    def vast(self) -> bool:
        """Whether coordinates without noise make the state too wide for a covariance matrix at each row."""
        return self.state_dim > MAX_STATES

    def check_repeatable(self, step: Step) -> None:
        """Evaluation mode stops neither functional dropout nor a batch norm without stored statistics."""
        theta, x = self.parameters.sample(CHECKED_ROWS), self.like.new_zeros(CHECKED_ROWS, 0)

        def law(method: str, given: Tensor) -> Any:
            p = self.parameters.view(theta[: len(given)])
            return self.flat.initial(p) if method == "initial" else getattr(self.flat, method)(given, p, step)

        for method in ("initial", "transition", "observation"):
            given = self.with_valid_categories(x) if method != "initial" else x
            x = laws.draw(law(method, given), CHECKED_ROWS).to(self.dtype)
            first, again, few = (
                torch.column_stack(complete(law(method, given[:n]), x[:n])) for n in (len(x), len(x), FEW_ROWS)
            )
            if not bool(first.isclose(again, rtol=1e-4, atol=1e-4, equal_nan=True).all()):
                raise ModelError(
                    f"{method}() gave two densities for the same input. Draw nothing inside it, and use nn.Dropout, "
                    "or pass training=self.training to functional dropout"
                )
            if int(first[:FEW_ROWS].isclose(few, rtol=1e-2, atol=1e-2, equal_nan=True).all(1).sum()) < FEW_ROWS / 2:
                raise ModelError(
                    f"{method}() gave a row a density that depends on the other rows. Reduce over the last axis only, "
                    "and let a batch norm track its statistics"
                )

    def kinds(self, t: int) -> tuple[Kind, ...]:
        """How each coordinate of x_t arises, as `initial` (t = 0) or the first `transition` showed."""
        return self._kinds[t > 0]

    def noise_width(self, t: int) -> int:
        """How many coordinates of x_t are random, given x_{t-1}."""
        return sum(kind != "determined" for kind in self.kinds(t))

    def require_density(self, method: str) -> None:
        """Refuse a model that `method`, which needs a density, cannot fit."""
        if self.exact:
            raise ModelError(f"{method} needs a density, but observation() has no noise; use the default settings")
        if fault := self.needs_particles or self.first_of(*FAULTS):
            raise ModelError(f"{method} needs a density, but {fault}; use the default settings")

    def first_of(self, *kinds: Kind) -> str | None:
        """A clause on the first coordinate of one of these kinds, as "'ill' is a whole number in transition()"."""
        for t, source in enumerate(("initial", "transition")):
            for name, kind in zip(self.state_names, self.kinds(t), strict=True):
                if kind in kinds:
                    return f"{name!r} {FAULTS[kind]} in {source}()"
        return None

    def lacks_category(self, x: Tensor) -> Tensor:
        """Which cells of natural states (..., m) are discrete and NaN, as after a draw from an undefined law."""
        return x.isnan() & self._discrete

    def with_valid_categories(self, x: Tensor) -> Tensor:
        """The states with the first category in those cells. A model may use a category as an index."""
        return x.masked_fill(self.lacks_category(x), 0.0)

    def indicators(self, x: Tensor) -> Tensor:
        """For natural states (..., m), whether each of `probability_names` holds, (..., c) in float64."""
        return (x[..., self._values[0]] == self._values[1]).double()

    def states(self, t: int) -> Box:
        """The coordinates of x_t."""
        return self._boxes[t > 0]

    def natural(self, x: Tensor, t: int) -> Tensor:
        box = self.states(t)
        return x if box.free else box.constrain(x.flatten(0, -2))[0].view_as(x)

    def initial(self, p: Parameters) -> Any:
        return _simplified(self.flat.initial(p))

    def transition(self, previous: Tensor, p: Parameters, step: Step) -> Any:
        return _simplified(self.flat.transition(self.natural(previous, 0 if is_first(step) else 1), p, step))

    def observation(self, x: Tensor, p: Parameters, step: Step) -> Any:
        return self.flat.observation(self.natural(x, 1), p, step)

    def draw(self, law: Any, count: int, t: int) -> Tensor:
        """Draws of x_t from its law."""
        box, value = self.states(t), laws.draw(law, count)
        x = box.unconstrain(value)
        if not box.free and bool((x.isnan() & value.isfinite()).any()):
            raise ModelError(
                f"{'transition' if t else 'initial'}() drew a state outside the bounds that its law had at the first "
                "step. A state's bounds must not widen; measure it from its moving bound, or as a share of it"
            )
        return x

    def score(self, law: Any, x: Tensor, t: int) -> Tensor:
        """The log-density (..., N) of x_t (..., N, m) under its law."""
        box = self.states(t)
        if box.free:
            return laws.score(law, x)
        natural, log_jacobian = box.constrain(x.flatten(0, -2))
        return laws.score(law, natural.view_as(x)) + log_jacobian.view(x.shape[:-1])


def is_first(step: Step) -> bool:
    """In a stack of steps, which never holds the first, their numbers are tensors."""
    return not isinstance(step.t, Tensor) and step.t == 1


def _simplified(law: Any) -> Any:
    return law.simplified() if isinstance(law, NamedLaw) else law


def _require_same_widths(one: Probe, other: Probe) -> None:
    """A width that changes with the number of rows is a missing last axis."""
    pairs = [("initial", name, entry, other.first[name]) for name, entry in one.first.items()]
    for method, name, first, second in [*pairs, ("observation", "", one.observed, other.observed)]:
        if len(first.kinds) != len(second.kinds):
            form = "have" if name else "return a law of"
            raise ModelError(f"{owner(method, name)} must {form} shape (N, k) for N rows, got (N,) or (N, N){HINT}")


def finite(log_density: Tensor) -> Tensor:
    """A density that cannot be evaluated counts as zero."""
    return log_density.nan_to_num(-math.inf, -math.inf, -math.inf)
