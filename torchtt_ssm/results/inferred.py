"""What `infer` has found for each of many series."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.header import Header
from ..inference.forecast import Forecast, Origin
from ..inference.paths import Draws
from ..limits import check_size
from ..models.calling.bound import BoundModel
from ..models.calling.stacks import Excerpt
from ..models.contract import Model, Step
from ..numerics.points import seeded
from ..suggestions import refuse_unknown
from . import tables
from .findings import observed_names
from .future import Future, forecast_each


class StateMoments(NamedTuple):
    """Of the states of B series at steps 1 to T, in natural units. After a series' end they are NaN.

    Attributes:
        mean: (B, T, m), as is `sd`.
        probabilities: (B, T, c), of each value of each discrete coordinate.
    """

    mean: Tensor
    sd: Tensor
    probabilities: Tensor


class Ending(NamedTuple):
    """What the tables and the forecasts of one series need."""

    labels: Sequence[float]  # of the steps that have figures
    origin: Origin
    starts: Tensor  # (J, D + m), equally weighted draws of the parameters and the last state

    @property
    def before(self) -> int:
        """The steps of the series before those with figures. Only a window has any."""
        last = self.origin.last.step
        return last.number - len(self.labels) if isinstance(last, Excerpt) else 0


@dataclass(frozen=True, eq=False)
class Source:
    """The model, in a form that can be pickled, and the header that the series share."""

    module: Model
    like: Tensor
    first: Step
    header: Header

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "model"}

    @cached_property
    def model(self) -> BoundModel:
        with seeded(self.like.device, "bind"):
            return BoundModel(self.module, self.like.dtype, self.like.device, self.first)


@dataclass(frozen=True, eq=False, repr=False)
class Inferred:
    """The figures of B series, of which the longest has T steps. Tensors are in float64, on the device of the run.

    Attributes:
        series: The labels, in the order of the first axis. Series without labels are numbered from "1".
        state_names: One for each of the m coordinates.
        log_score: (B, T), log p(y_t | y_1..y_{t-1}). It is zero without an observation, and after a series' end.
        filtered: Each state given the data up to its step.
        smoothed: Each state given the whole series.
        error: (B,), the largest standard error among a series' figures: in nats for its log evidence, and in sds for
            the means and the sds of its states. A typical figure has about half of it.
        reliable: (B,), whether that is within the tolerance.
    """

    series: tuple[str, ...]
    state_names: tuple[str, ...]
    log_score: Tensor
    filtered: StateMoments
    smoothed: StateMoments
    error: Tensor
    reliable: Tensor
    _endings: Sequence[Ending] = field(repr=False)
    _source: Source = field(repr=False)

    def __repr__(self) -> str:
        return f"Inferred({len(self.series)} series, of which {int(self.reliable.sum())} are reliable)"

    @property
    def log_evidence(self) -> Tensor:
        """(B,), the log-likelihood of each whole series."""
        return self.log_score.sum(1)

    def to(self, device: str | torch.device, **options: Any) -> "Inferred":
        """With its tensors on `device`, as Lightning asks of a prediction. Forecasts stay on the device of the run."""
        move = partial(Tensor.to, device=device, **options)
        filtered, smoothed = (StateMoments(*map(move, law)) for law in (self.filtered, self.smoothed))
        log_score, error, reliable = map(move, (self.log_score, self.error, self.reliable))
        return replace(self, log_score=log_score, filtered=filtered, smoothed=smoothed, error=error, reliable=reliable)

    def forecast(
        self, horizon: int, count: int = 1000, *, times: Any = None, covariates: Any = None, seed: int = 0
    ) -> dict[str, Forecast]:
        """Each series' forecast of `count` draws from its own last row, by label.

        `times` and `covariates` serve all series, or have an item for each: in a mapping, a list or a tensor.
        """
        model, endings = self._source.model, dict(zip(self.series, self._endings, strict=True))
        sizes = {"series": len(self.series), "horizon": horizon, "count": count}
        check_size(sizes, model.state_dim + model.observation_dim)

        def drawn(label: str, times: Any, covariates: Any) -> Forecast:
            ending = endings[label]
            with torch.no_grad(), model.context(), seeded(model.device, seed, "forecast", label):
                future = Future.of(self._source.header, ending.labels, horizon, times, covariates)
                return future.drawn(model, ending.origin, partial(_start, model, ending.starts, count))

        return forecast_each(self.series, horizon, times, covariates, drawn)

    def to_pandas(
        self, what: Literal["filtering", "smoothing", "series"] | Mapping[str, Forecast] = "filtering"
    ) -> pd.DataFrame:
        """A table in long format with a column `series`, on the data's own index; or one with a row for each series."""
        if isinstance(what, Mapping):
            return self._forecasts(what)
        refuse_unknown([what], ["filtering", "smoothing", "series"], "table")
        lengths = np.array([len(ending.labels) for ending in self._endings])
        verdicts = {"error": self.error.cpu().numpy(), "reliable": self.reliable.cpu().numpy()}
        if what == "series":
            columns = {"steps": lengths, "log_evidence": self.log_evidence.cpu().numpy()} | verdicts
            return pd.DataFrame(columns, pd.Index(self.series, name="series"))
        owners, steps = np.nonzero(np.arange(self.log_score.shape[1]) < lengths[:, None])
        law = self.filtered if what == "filtering" else self.smoothed
        mean, sd, shares = (part.cpu().numpy()[owners, steps] for part in law)
        before = np.array([ending.before for ending in self._endings])
        columns = {"series": np.array(self.series)[owners], "t": before[owners] + steps + 1}
        if what == "filtering":
            scores = self.log_score.cpu().numpy()
            columns |= {"log_evidence": scores.cumsum(1)[owners, steps], "log_score": scores[owners, steps]}
        for j, name in enumerate(self.state_names):
            columns |= {f"{name}_mean": mean[:, j], f"{name}_sd": sd[:, j]}
        columns |= dict(zip(self._source.model.probability_names, shares.T, strict=True))
        columns |= {name: values[owners] for name, values in verdicts.items()}
        index = self._source.header.index(list(chain.from_iterable(ending.labels for ending in self._endings)))
        return pd.DataFrame(columns).set_axis(tables.beside_t(index))

    def _forecasts(self, forecasts: Mapping[str, Forecast]) -> pd.DataFrame:
        model, header = self._source.model, self._source.header
        refuse_unknown(forecasts, self.series, "series")
        lengths = {k: end.before + len(end.labels) for k, end in zip(self.series, self._endings, strict=True)}
        names = [*observed_names(header, self.state_names), *self.state_names]
        return tables.stacked(
            {
                k: tables.steps_ahead(ahead, header, lengths[k], names, model.categories)
                for k, ahead in forecasts.items()
            }
        )


def _start(model: BoundModel, starts: Tensor, count: int) -> Sequence[Draws]:
    """`count` draws of the parameters and of the last state, which use all the `starts` about equally often."""
    order = torch.randperm(len(starts), device=model.device)
    chosen = starts[order[torch.arange(count, device=model.device) % len(starts)]]
    weights = torch.full((count,), 1 / count, dtype=torch.float64, device=model.device)
    return [Draws(part, weights) for part in chosen.tensor_split([-model.state_dim], 1)]
