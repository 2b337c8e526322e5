"""What `integrate_weights` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from ...data.header import Header
from ...inference.forecast import Forecast, Origin
from ...inference.paths import Draws
from ...inference.verdict import Verdict
from ...limits import check_size
from ...models.calling.bound import BoundModel
from ...numerics.points import seeded, sobol_points
from ...results.future import Future, forecast_each
from ...results.inferred import Source
from ...results.tables import STATISTICS, statistics
from .linearised import linearised
from .normal import Laplace, paired
from .unknowns import Unknowns


class Ending(NamedTuple):
    """The last row of one series. Given the j-th draw of the unknowns, its state is N(means[j], root root')."""

    header: Header
    labels: Sequence[float]
    origin: Origin
    means: Tensor  # (J, m), in unconstrained coordinates
    root: Tensor  # (m, m)


@dataclass(frozen=True, eq=False, repr=False)
class IntegratedPosterior:
    """The posterior with the trained weights integrated out. Tensors are in float64, on the device of the weights.

    Attributes:
        parameter_names: The D parameters that were not fixed, in the order of the prior.
        weight_share: (D,), the share of each one's variance that would vanish if the weights were known.
        effective_weights: How many directions of the weights the data determine.
        series: The labels of the series, or None if the data were one series.
        verdict: Whether the approximation passed its checks. Its `evidence_gap` is the particles' log evidence at the
            mode less the Gaussian filter's.
    """

    parameter_names: tuple[str, ...]
    weight_share: Tensor
    effective_weights: float
    series: tuple[str, ...] | None
    verdict: Verdict
    _law: Laplace = field(repr=False)
    _endings: Sequence[Ending] = field(repr=False)
    _source: Source = field(repr=False)

    def __repr__(self) -> str:
        return f"IntegratedPosterior({list(self.parameter_names)}, {'' if self.verdict.reliable else 'NOT '}reliable)"

    def parameters(self, count: int = 4096, *, seed: int = 0) -> Draws:
        """Equally weighted draws (count, D) in natural units."""
        model, law = self._source.model, self._law
        check_size({"count": count}, len(self.parameter_names))
        with torch.no_grad(), model.context(), seeded(model.device, seed, "parameters"):
            z = torch.special.ndtri(sobol_points(count, max(len(law.mean), 1), model.device))[:, : len(law.mean)]
            theta = model.parameters.constrain(law.mean + z @ torch.linalg.cholesky(law.covariance).T)[0]
        return Draws(theta, theta.new_full((count,), 1 / count))

    def to_pandas(self) -> pd.DataFrame:
        """A row for each parameter, with its mean, sd, quantiles and `weight_share`."""
        draws, names = self.parameters(), pd.Index(self.parameter_names, name="parameter")
        if not len(names):
            return pd.DataFrame(index=names, columns=[*STATISTICS, "weight_share"], dtype=float)
        table = pd.DataFrame(statistics(draws), names, list(STATISTICS))
        return table.assign(weight_share=self.weight_share.cpu().numpy())

    def forecast(
        self, horizon: int, count: int = 1000, *, times: Any = None, covariates: Any = None, seed: int = 0
    ) -> Forecast | dict[str, Forecast]:
        """`count` draws from each series' last row, with the uncertainty of the weights, the parameters and the state.

        Many series give a dictionary by label. Their i-th draws share the weights and the parameters, so they can be
        added. `times` and `covariates` serve all series, or have an item for each: in a mapping, a list or a tensor.
        """
        model, law = self._source.model, self._law
        sizes = {"series": len(self._endings), "horizon": horizon, "count": count}
        check_size(sizes, model.state_dim + model.observation_dim)
        offsets = paired(law.shift, law.spread)
        with seeded(model.device, seed, "owners"):
            owners = torch.randperm(len(offsets), device=model.device).repeat(-(-count // len(offsets)))[:count]
        ahead = linearised(Unknowns(model, law.weight_sd), law.mode, offsets, owners)
        endings = dict(zip(self.series or [""], self._endings, strict=True))

        def drawn(label: str, times: Any, covariates: Any) -> Forecast:
            ending = endings[label]
            with torch.no_grad(), model.context(), seeded(model.device, seed, "forecast", label):
                future = Future.of(ending.header, ending.labels, horizon, times, covariates)
                return future.drawn(ahead, ending.origin, partial(_start, model, law, ending, owners))

        if self.series is None:
            return drawn("", times, covariates)
        return forecast_each(self.series, horizon, times, covariates, drawn)


def _start(model: BoundModel, law: Laplace, ending: Ending, owners: Tensor) -> Sequence[Draws]:
    means = ending.means[owners]
    x = model.natural(means + torch.randn_like(means) @ ending.root.T, 1)
    theta = model.parameters.constrain(law.mean.expand(len(x), -1))[0]  # which the linearised model does not read
    return [Draws(part, x.new_full((len(x),), 1 / len(x))) for part in (theta, x)]
