"""A model tied to a dtype and a device, seen in unconstrained coordinates."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

from . import laws
from .contract import Model, ModelError, Parameters, Step, require_model
from .parameters import ParameterSpace
from .supports import Box, coordinates

MAX_STATES = 128
CHECKED_ROWS, FEW_ROWS = 67, 7
HINT = ". The logits of a Categorical or of a mixture of scalars must be (N, 1, K)"
MODULE_STATE = frozenset(vars(torch.nn.Module()))


@contextmanager
def model_context(dtype: torch.dtype, device: torch.device) -> Iterator[None]:
    """Inside, plain numbers become tensors of the run's kind, laws do not validate, and matmul is never TF32."""
    default, validate = torch.get_default_dtype(), Distribution._validate_args
    with ExitStack() as stack:
        if torch.get_default_device() != device:
            stack.enter_context(device)
        for backend in (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):  # type: ignore[attr-defined]
            if dtype == torch.float32 and backend.fp32_precision not in ("ieee", "none"):
                stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
                backend.fp32_precision = "ieee"
        stack.callback(torch.set_default_dtype, default)
        stack.callback(Distribution.set_default_validate_args, validate)
        torch.set_default_dtype(dtype)
        Distribution.set_default_validate_args(False)
        yield


def snapshot(model: Model, dtype: torch.dtype, device: torch.device) -> Model:
    """A copy in evaluation mode, so that neither dropout nor later training changes its densities."""
    require_model(model)
    copied = copy.deepcopy(model).to(device, dtype).eval()

    def convert(value: Any) -> Any:
        if isinstance(value, Tensor):
            return value.to(device, dtype if value.is_floating_point() else value.dtype)
        if type(value) in (list, tuple):
            return type(value)(map(convert, value))
        if type(value) is dict:
            return {key: convert(item) for key, item in value.items()}
        if isinstance(value, Distribution | Transform):
            vars(value).update({key: convert(item) for key, item in vars(value).items() if key != "_inv"})
        return value

    for module in copied.modules():  # `to` moves only parameters and buffers
        vars(module).update({key: convert(item) for key, item in vars(module).items() if key not in MODULE_STATE})
    return copied


class BoundModel:
    """The model's shapes are checked once, on `step`. Its methods must be called inside `context()`.

    States are unconstrained and (N, m) unless a name says natural; `theta` is (N, D) in natural units.
    """

    def __init__(self, model: Model, dtype: torch.dtype, device: torch.device, step: Step) -> None:
        self.module, self.dtype, self.device = snapshot(model, dtype, device), dtype, device
        self.like = torch.empty(0, dtype=dtype, device=device)
        with self.context(), torch.no_grad():
            self.parameters = ParameterSpace(self.module, self.like)
            # Two batch sizes, so that one of them differs from the state dimension.
            found = [self._probe(count, step) for count in (11, 13)]
            if found[0][:2] != found[1][:2]:
                method = "initial" if found[0][0] != found[1][0] else "observation"
                raise ModelError(f"{method}() must return a law of shape (N, k) for N rows, got (N,) or (N, N){HINT}")
            self.quietly: Callable[[], Any] = torch.inference_mode  # a fifth faster than no_grad
            try:
                with self.quietly():
                    self._probe(11, step)
            except (RuntimeError, ModelError):  # the model differentiates, or keeps tensors between calls
                self.quietly = torch.no_grad
        self.state_dim, self.observation_dim, self._first, self._later = found[0]

    def context(self) -> Any:
        return model_context(self.dtype, self.device)

    def _probe(self, count: int, step: Step) -> tuple[int, int, Box, Box]:
        p = self.parameters.view(self.parameters.sample(count))
        initial = self.module.initial(p)
        x = _checked("initial", initial, count, None)
        if x.shape[1] > MAX_STATES:
            raise ModelError(f"the state has {x.shape[1]} coordinates; the limit is {MAX_STATES}")
        transition = self.module.transition(x, p, step)
        x = _checked("transition", transition, count, x.shape[1])
        y = _checked("observation", self.module.observation(x, p, step), count, None)
        return x.shape[1], y.shape[1], self._box("initial", initial), self._box("transition", transition)

    def check_repeatable(self, step: Step) -> None:
        """Evaluation mode stops neither functional dropout nor a batch norm without stored statistics."""
        theta, x = self.parameters.sample(CHECKED_ROWS), self.like.new_zeros(CHECKED_ROWS, 0)

        def law(method: str, given: Tensor) -> Any:
            p = self.parameters.view(theta[: len(given)])
            return self.module.initial(p) if method == "initial" else getattr(self.module, method)(given, p, step)

        for method in ("initial", "transition", "observation"):
            given, x = x, laws.draw(law(method, x), CHECKED_ROWS)
            first, again, few = (laws.score(law(method, given[:n]), x[:n]) for n in (len(x), len(x), FEW_ROWS))
            if not bool(first.isclose(again, rtol=1e-4, atol=1e-4, equal_nan=True).all()):
                raise ModelError(
                    f"{method}() gave two densities for the same input. Draw nothing inside it, and use nn.Dropout, "
                    "or pass training=self.training to functional dropout"
                )
            if int(first[:FEW_ROWS].isclose(few, rtol=1e-2, atol=1e-2, equal_nan=True).sum()) < FEW_ROWS / 2:
                raise ModelError(
                    f"{method}() gave a row a density that depends on the other rows. Reduce over the last axis only, "
                    "and let a batch norm track its statistics"
                )

    def _box(self, method: str, law: Any) -> Box:
        """The state's coordinates. A bound that differs between rows is left to the density to enforce."""
        box = coordinates(law, f"the law from {method}()", self.like)
        if not isinstance(box, Box):
            raise ModelError(f"{method}() returned a law on a simplex; model unconstrained states and apply softmax")
        ends = []
        for end in (box.low, box.high):
            if isinstance(end, Tensor) and end.dim() > 1:
                end = end[0] if end.dim() == 2 and bool((end == end[0]).all()) else None
            ends.append(end)
        return Box(*ends)

    def states(self, t: int) -> Box:
        """The coordinates of x_t."""
        return self._later if t else self._first

    def natural(self, x: Tensor, t: int) -> Tensor:
        box = self.states(t)
        return x if box.free else box.constrain(x.flatten(0, -2))[0].view_as(x)

    def initial(self, p: Parameters) -> Any:
        return self.module.initial(p)

    def transition(self, previous: Tensor, p: Parameters, step: Step) -> Any:
        return self.module.transition(self.natural(previous, step.t - 1), p, step)

    def observation(self, x: Tensor, p: Parameters, step: Step) -> Any:
        return self.module.observation(self.natural(x, step.t), p, step)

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


def _checked(method: str, law: Any, count: int, width: int | None) -> Tensor:
    """Draws (count, width) from a law, once its draws and its log-density are known to have the right shapes."""
    if not (hasattr(law, "sample") and hasattr(law, "log_prob")):
        raise ModelError(f"{method}() must return a law with sample() and log_prob(), got {type(law).__name__}")
    try:
        shape = tuple(law.sample().shape)
    except NotImplementedError:
        raise ModelError(f"{method}() returned a {type(law).__name__}, which cannot sample") from None
    except RuntimeError as error:
        raise ModelError(f"the law from {method}() failed to draw: {error}{HINT}") from error
    last = shape[-1] if shape else 1
    if shape[:-1] not in ((), (1,), (count,)) or last != (width or last):
        raise ModelError(
            f"{method}() must return a law of shape (N, {width or 'k'}) for N rows, got {shape} for N = {count}; "
            f"states are (N, m) and scalar parameters are (N, 1){HINT}"
        )
    value = laws.draw(law, count)
    terms = law.log_prob(value)
    if terms.shape not in ((count,), (count, last)):
        raise ModelError(f"the log_prob of the law from {method}() must have shape (N,), got {tuple(terms.shape)}")
    return value


def finite(log_density: Tensor) -> Tensor:
    """A density that cannot be evaluated counts as zero."""
    return log_density.nan_to_num(-math.inf, -math.inf, -math.inf)
