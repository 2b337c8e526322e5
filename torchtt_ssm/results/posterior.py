"""What a learner knows after some steps."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
import torch
from torch import Tensor

from ..data.header import Header
from ..inference.estimate import Estimate
from ..inference.forecast import Forecast, Origin, ensemble
from ..inference.parcel import copy_to
from ..inference.paths import Draws, Paths
from ..inference.recursion import Diagnostics
from ..inference.replicates import replicate
from ..inference.verdict import ReliabilityWarning, Verdict, unevenness
from ..limits import check_size
from ..models.devices import with_cpu_fallback
from ..suggestions import refuse_unknown
from ..transport.distribution import TransportDistribution
from . import export, pointwise, tables
from .density import Densities
from .findings import Findings
from .future import Future

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Table = Literal["filtering", "smoothing", "parameters", "observations"]


class Posterior:
    """The posterior given y_1..y_t, in natural units. Asking it anything leaves the learner as it was.

    Attributes:
        t: The number of steps.
        parameter_names: One for each column of theta.
        estimate: The engine's side of it, which the run folder, the learner and the command line work with. Like
            `findings`, it is not part of the public interface, and may change in any release.
    """

    def __init__(self, estimate: Estimate, header: Header | None = None, labels: Sequence[float] = ()) -> None:
        self.estimate, self._problem, self._recursion = estimate, estimate.problem, estimate.recursion
        self._query, model = estimate.query, estimate.problem.model
        self.t, self.parameter_names = estimate.t, tuple(model.parameters.names)
        self._header = header or Header(tuple(f"y{j + 1}" for j in range(model.observation_dim)))
        self._labels = labels or range(1, self.t + 1)  # they may go on growing; only the first t are read

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.estimate, self._header, self._labels[: self.t])

    @property
    def history(self) -> tuple[Diagnostics, ...]:
        """Each step's diagnostics and estimates, as they were found at that step."""
        return self.estimate.history

    @cached_property
    def findings(self) -> Findings:
        """The plain values that tables and figures are made from."""
        problem = self._problem
        return replace(
            Findings.before_data(problem, self._header),
            labels=self._labels[: self.t],
            observations=torch.stack([datum.y for datum in problem.data[: self.t]]).cpu().numpy(),
            history=self.history,
        )

    @property
    def _any_paths(self) -> Paths | None:
        return self.paths if self.estimate.has_paths else None

    @property
    def log_evidence(self) -> float:
        """log p(y_1..y_t) by the trains. `paths.log_evidence` is the weighted estimate."""
        return self._recursion.log_evidence

    def sample_paths(self, count: int | None = None, *, seed: int = 0, sobol: bool | None = None) -> Paths:
        """Weighted draws of the parameters and of x_0..x_t. Another `seed` gives other draws.

        Warns:
            ReliabilityWarning: Their weights are too uneven. The verdict cannot know, as it rests on other draws.
        """
        paths = self.estimate.sample_paths(count, seed, sobol)
        if uneven := unevenness(paths):
            advice = "Try another seed, and if that is no better, fit again with a higher target_ess"
            warnings.warn(f"these paths are not reliable: {uneven}. {advice}", ReliabilityWarning, stacklevel=2)
        return paths

    @cached_property
    def paths(self) -> Paths:
        """The draws behind `verdict` and `smoothing`."""
        return self.estimate.paths

    @property
    def verdict(self) -> Verdict:
        """Whether to trust this posterior. It costs one pass over the series."""
        return self.estimate.verdict

    def parameters(self, count: int | None = None, *, seed: int = 0) -> Draws:
        """Draws (N, D) of theta from the latest train. `paths.parameters()` gives them with weights."""
        return self.estimate.current(count, seed)[0]

    def filtering(self, count: int | None = None, *, seed: int = 0) -> Draws:
        """Draws (N, m) of x_t at the draws of `parameters` for the same arguments. It costs a pass over the series."""
        return self.estimate.current(count, seed, states=True)[1]

    def smoothing(self, t: int | None = None) -> Draws:
        """Weighted draws (N, m) of the state at step `t` given all data; without `t`, of all steps from 0."""
        return self.paths.smoothing(t)

    def log_prob(self, theta: Any, x: Any = None) -> Tensor:
        """The log-density (N,) of parameters (N, D), or of these and the latest state (N, m), with gradients."""
        model = self._problem.model
        theta = _points("theta", theta, len(self.parameter_names), model.like)
        if x is not None:
            x = _points("x", x, model.state_dim, model.like)
            if len(x) != len(theta):
                raise ValueError(f"theta and x must have as many rows, got {len(theta)} and {len(x)}")
        return pointwise.log_prob(self.estimate, theta, x)

    @cached_property
    def _densities(self) -> Densities:
        return Densities(self.estimate, states=self._problem.pool is None)

    def density(self, *names: str, count: int | None = None, seed: int = 0) -> TransportDistribution:
        """The law of these parameters and latest states, in this order and in natural units, as a squared train.

        Args:
            names: At most 32. By default the parameters, less the last share of a simplex, and then the states.
            count: The number of weighted paths, of which a quarter is held out to judge the train. By default it is
                four times that of `paths`.
            seed: Another gives other paths.
        """
        return self._densities.law(names, count, seed)

    def forecast(
        self, horizon: int, count: int | None = None, *, times: Any = None, covariates: Any = None, seed: int = 0
    ) -> Forecast:
        """States and observations for the next `horizon` steps. `times` default to the calendar or the usual gap."""
        model, count = self._problem.model, self.estimate.count(count)
        width, home = model.state_dim + model.observation_dim, model.device
        check_size({"horizon": horizon, "count": count}, width)
        future = Future.of(self._header, self._labels[: self.t], horizon, times, covariates)
        check_size({"horizon": future.steps, "count": count}, width)

        def drawn_on(device: torch.device) -> Forecast:
            """Later steps may reach a branch of the model that the data did not, and that needs the CPU."""
            estimate = self.estimate.to(device)
            problem, origin = estimate.problem, Origin.of(estimate.problem.data[: self.t])
            with estimate.query("forecast", seed):
                found = future.drawn(problem.model, origin, partial(ensemble, problem, estimate.recursion, count))
            return found if device == home else copy_to(found, home)

        return with_cpu_fallback(drawn_on, home)

    def to_pandas(self, what: Table | Forecast = "filtering") -> pd.DataFrame:
        """A table on the data's own index, of step-by-step estimates, smoothed states, fitted data or a forecast.

        The table of parameters has a row for each parameter instead.
        """
        if isinstance(what, Forecast):
            return tables.forecast(self.findings, what)
        kinds = {
            "filtering": lambda: tables.filtering(self.findings),
            "observations": lambda: tables.fitted(self.findings, self._replicates()),
            "smoothing": lambda: tables.smoothing(self.findings, self.paths),
            "parameters": lambda: tables.parameters(self.findings, self._any_paths if self.parameter_names else None),
        }
        refuse_unknown([what], kinds, "table")
        return kinds[what]()

    def _replicates(self) -> Draws:
        paths = self.paths
        with self._query("replicates"):
            return replicate(self._problem, paths)

    def to_arviz(self) -> Any:
        """ArviZ's container, with one chain of equally weighted draws, as many as the paths are worth."""
        paths, reliable = self.paths, self.verdict.reliable
        with self._query("arviz"):
            return export.to_arviz(self.findings, paths, self._problem.model.parameters.sizes, reliable)

    def plot(self, what: str | Forecast = "states") -> "Figure":
        """A matplotlib figure: observations, states, parameters, corner or diagnostics. A forecast gives a fan."""
        from . import figures

        if isinstance(what, Forecast):
            return figures.fan(self.findings, what)
        return figures.named(what, self.findings).of_series(self, self.findings)


def _points(name: str, values: Any, width: int, like: Tensor) -> Tensor:
    points = torch.as_tensor(values, dtype=like.dtype, device=like.device)
    if points.dim() != 2 or points.shape[1] != width:
        raise ValueError(f"{name} must have shape (N, {width}), got {tuple(points.shape)}")
    return points
