"""`integrate_weights`: the parameters' posterior and forecasts that include the uncertainty of a network's weights.

With the states integrated out by a Gaussian filter (`filtering.py`), the posterior of the parameters and the weights is
taken to be normal about its mode (`search.py`). Its precision is the prior's plus the Fisher information of the
one-step predictive laws (`curvature.py`), and `normal.py` corrects the parameters' mean and covariance. Particles check
the filter (`audit.py`), and forecasts come from the model linearised about the mode (`linearised.py`). See MacKay
(1992), A practical Bayesian framework for backpropagation networks.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import torch

from ...data.header import Header
from ...data.series import DataError
from ...inference.forecast import Origin
from ...inference.verdict import ReliabilityWarning
from ...learning.rows import rows_of
from ...learning.setup import Setup, blaming, require_columns
from ...models.base import StateSpaceModel
from ...models.calling.bound import checked_values
from ...models.calling.cohorts import cohorts
from ...models.contract import ModelError, require_model
from ...numerics.points import seeded
from ...results.inferred import Source
from ..drawing import make_setup, training_settings
from ..scoring import differentiable
from ..windows import Window, as_windows, observed, series_of, window_rows
from .audit import audit
from .judging import judge
from .normal import Laplace, normal_law, paired, weight_share
from .objective import Objective
from .result import Ending, IntegratedPosterior
from .search import find_mode, typical_fit
from .unknowns import Unknowns

MOST_STATES, MOST_WEIGHTS = 64, 50_000


def integrate_weights(
    model: StateSpaceModel,
    data: Any,
    *,
    pooled: bool = False,
    weight_sd: float = 1.0,
    times: Any = None,
    covariates: Any = None,
    parameters: Mapping[str, Any] | None = None,
    seed: int = 0,
) -> IntegratedPosterior:
    """The posterior of the parameters in `prior()`, with the trained weights integrated out.

    It runs in float64, on the device of the model's weights.

    Args:
        model: A trained model, which is not changed. Its weights are where the search for the mode starts. Those that
            do not require a gradient are held fixed.
        data: Whatever `Evidence` takes, as are `times` and `covariates`.
        pooled: Whether several series share the parameters. It must be true if there are any to learn. The windows of
            one series always share them.
        weight_sd: Each weight has the prior N(0, weight_sd^2), which suits inputs and outputs of about unit size.
        parameters: Values for some or all of the names in `prior()`, which are then not learned.
        seed: With the other arguments, it fixes the result.

    Raises:
        ModelError: The model has no weights to integrate, or a Gaussian filter cannot take it.

    Warns:
        ReliabilityWarning: The approximation should not be trusted.
    """
    require_model(model)
    if not (isinstance(weight_sd, Real) and 0 < weight_sd < math.inf):
        raise ValueError(f"weight_sd must be a positive number, got {weight_sd!r}")
    setup = make_setup(model, training_settings({}), seed, "float64", checked_values(model, parameters))
    with setup.drawing():
        windows, labels = _windows(setup, data, times, covariates)
        if not any(map(observed, windows)):
            raise DataError("the data hold no observation")
        rows = [window_rows(window, setup.like) for window in windows]
        bound, lasts = setup.bind([], rows[0][0].step).model, _last_windows(windows)
        header, unknowns = Header.of(series_of(windows[0])), Unknowns(bound, float(weight_sd))
        require_columns(bound, header.names)
        _require_suited(unknowns)
        if unknowns.dim and len(lasts) > 1 and not pooled:
            raise ValueError(
                f"with pooled=False each of the {len(lasts)} series has its own {bound.parameters.names}, so there is "
                "no one posterior. Pass pooled=True if they share these, fix them with parameters=, or give one series"
            )
        with blaming(f"1 to {max(map(len, rows))}"), differentiable(bound), seeded(bound.device, setup.seed, "laplace"):
            objective = Objective(unknowns, cohorts(bound, rows), [window.burn_in for window in windows])
            mode = find_mode(objective)
            typical = typical_fit(objective, mode) if unknowns.dim else mode
            law = normal_law(objective, mode, typical)
            verdict = judge(objective, mode, typical, law, audit(setup, objective, mode, windows, rows))
            share, endings = weight_share(bound.parameters, mode, law), _endings(objective, law, windows, lasts)
    if not verdict.reliable:
        warnings.warn(str(verdict), ReliabilityWarning, stacklevel=2)
    effective, source = (
        mode.curvature.effective_weights(unknowns.dim),
        Source(bound.module, bound.like, rows[0][0].step, header),
    )
    return IntegratedPosterior(tuple(bound.parameters.names), share, effective, labels, verdict, law, endings, source)


def _windows(setup: Setup, data: Any, times: Any, covariates: Any) -> tuple[list[Window], tuple[str, ...] | None]:
    """The windows, and the labels of their series. A series that is given alone, or as its windows, has none."""
    found = as_windows(data, times, covariates, lambda step: setup.bind([], step).model.observation_dim, setup.like)
    if isinstance(found, Window):
        return [found], None
    labels = [found[k].label for k in _last_windows(found)]
    if labels == [None] and isinstance(data[0], Window):
        return found, None
    if None in labels or len(set(labels)) < len(labels):
        return found, tuple(str(k + 1) for k in range(len(labels)))
    return found, tuple(map(str, labels))


def _last_windows(windows: Sequence[Window]) -> list[int]:
    """For each series in the order of its first window, the position of the one that ends last."""
    found: dict[int, int] = {}
    for k, window in enumerate(windows):
        key = id(series_of(window))
        if key not in found or window.stop > windows[found[key]].stop:
            found[key] = k
    return list(found.values())


def _require_suited(unknowns: Unknowns) -> None:
    model, instead = unknowns.model, "SequentialLearner fits the trained model, with its weights held fixed"
    if not unknowns.weight_count:
        raise ModelError("the model has no nn.Parameter that requires a gradient, so use SequentialLearner")
    if unknowns.weight_count > MOST_WEIGHTS:
        raise ModelError(
            f"the model has {unknowns.weight_count:,} weights to integrate, and the limit is {MOST_WEIGHTS:,}. Freeze "
            "all but the last layers, with requires_grad_(False)"
        )
    if any(weight.is_complex() and weight.requires_grad for weight in model.module.parameters()):
        raise ModelError("integrate_weights takes no complex weights; keep the real and imaginary parts apart")
    fault = model.needs_particles or model.first_of("discrete")
    if model.exact or model.point_mass:
        fault = "observation() has no noise"
    if model.state_dim > MOST_STATES:
        fault = f"the state has {model.state_dim} coordinates, and the limit is {MOST_STATES}"
    if fault:
        raise ModelError(f"integrate_weights needs a Gaussian filter, but {fault}. {instead}")


def _endings(objective: Objective, law: Laplace, windows: Sequence[Window], lasts: Sequence[int]) -> list[Ending]:
    """Each series' last state, whose mean is linearised in the unknowns."""
    last = objective(law.mode).last
    moves = objective.jacobian(law.mode, "last").pushed(torch.cat([law.shift[None], law.spread]))
    means = last.mean + paired(moves[0], moves[1:]).view(-1, *last.mean.shape)
    found = []
    for k in lasts:
        series, stop = series_of(windows[k]), windows[k].stop
        header, origin = Header.of(series), Origin.of(rows_of(series, objective.unknowns.model.like)[:stop])
        found.append(Ending(header, header.labels(series, 0)[:stop], origin, means[:, k].clone(), last.root[k].clone()))
    return found
