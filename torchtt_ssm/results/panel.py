"""The posterior of a panel: one law of the parameters, and states for each series."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
import torch

from ..data.batches import label_of
from ..data.header import Header
from ..inference.estimate import Estimate
from ..inference.forecast import Forecast
from ..inference.member import Member, histories
from ..inference.paths import Draws
from ..inference.recursion import Diagnostics
from ..inference.states.panel.blocks import pool_of
from ..limits import check_size
from ..transport.distribution import TransportDistribution
from . import export, tables
from .findings import Findings
from .future import forecast_each
from .posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PanelPosterior(Posterior):
    """`posterior[label]` is the `Posterior` of one series, under the parameters and the verdict of all.

    Step t holds the t-th row of every series, so `t` is the length of the longest.

    Attributes:
        series: The labels, in order.
    """

    def __init__(self, estimate: Estimate, header: Header, labels: Sequence[float] = ()) -> None:
        super().__init__(estimate, header, labels)
        self._columns = header
        self._tracks = pool_of(estimate.problem).taken(self.t)
        self._numbers = {name: number for number, name in enumerate(self._tracks)}
        self.series = tuple(self._tracks)

    def __iter__(self) -> Iterator[str]:
        return iter(self.series)

    def __getitem__(self, label: Any) -> Posterior:
        name = label_of(*label) if isinstance(label, tuple) else label_of(label)
        if name not in self._numbers:
            raise KeyError(f"there is no series {name!r}; the labels begin {list(self.series[:5])}")
        number = self._numbers[name]
        return Posterior(
            Member(self.estimate, number, self._histories[number]), self._columns, self._tracks[name].labels
        )

    @cached_property
    def _histories(self) -> list[list[Diagnostics]]:
        return histories(self.estimate)

    @cached_property
    def findings(self) -> Findings:
        """All rows, series after series."""
        tracks = self._tracks.values()
        return replace(
            self[self.series[0]].findings,
            labels=[label for track in tracks for label in track.labels],
            observations=torch.stack([datum.y for track in tracks for datum in track.rows]).cpu().numpy(),
            history=list(chain.from_iterable(self._histories)),
            lengths={name: len(track.rows) for name, track in self._tracks.items()},
        )

    @cached_property
    def _shared(self) -> Findings:
        """The panel's steps, without what belongs to a series."""
        own: dict[str, Any] = {
            name: [] for name in vars(self.history[0]) if name.startswith(("state_", "pit", "predicted_"))
        }
        return replace(
            self.findings,
            header=Header((), index_name="row of each series"),
            labels=range(1, self.t + 1),
            observations=np.empty((self.t, 0)),
            history=[replace(step, **own) for step in self.history],
            state_names=(),
            categories=(),
            lengths=None,
        )

    def _of_one(self, call: str) -> NoReturn:
        raise ValueError(f"each series has states of its own; choose one, as in posterior[{self.series[0]!r}].{call}")

    def filtering(self, count: int | None = None, *, seed: int = 0) -> dict[str, Draws]:  # type: ignore[override]
        """Draws (N, m) of each series' last state, by label."""
        return {name: self[name].filtering(count, seed=seed) for name in self.series}

    def smoothing(self, t: int | None = None) -> dict[str, Draws]:  # type: ignore[override]
        """Weighted draws of each series' states given all data, by label. Those that end before `t` are left out."""
        needed = 0 if t is None else min(t, self.t)
        return {name: self[name].smoothing(t) for name, track in self._tracks.items() if len(track.rows) >= needed}

    def log_prob(self, theta: Any, x: Any = None) -> torch.Tensor:
        return super().log_prob(theta) if x is None else self._of_one("log_prob(theta, x)")

    def density(self, *names: str, count: int | None = None, seed: int = 0) -> TransportDistribution:
        """The law of the parameters. That of a series' state is in `posterior[label].density()`."""
        if any(name in self.estimate.problem.model.state_names for name in names):
            self._of_one(f"density({', '.join(map(repr, names))})")
        return super().density(*names, count=count, seed=seed)

    def forecast(  # type: ignore[override]
        self, horizon: int, count: int | None = None, *, times: Any = None, covariates: Any = None, seed: int = 0
    ) -> dict[str, Forecast]:
        """Each series' forecast from its own last row. Their i-th draws share theta, so draws may be added up.

        `times` and `covariates` serve all series, or have an item for each: in a mapping, a list or a tensor.
        """
        count = self.estimate.problem.path_count(self.t) if count is None else count
        model = self.estimate.problem.model
        sizes = {"horizon": horizon, "count": count, "series": len(self.series)}
        check_size(sizes, model.state_dim + model.observation_dim)

        def drawn(label: str, times: Any, covariates: Any) -> Forecast:
            return self[label].forecast(horizon, count, times=times, covariates=covariates, seed=seed)

        return forecast_each(self.series, horizon, times, covariates, drawn)

    def to_pandas(self, what: Any = "filtering") -> pd.DataFrame:
        """As for one series, in long format with a column `series`. The table of parameters is the panel's."""
        if isinstance(what, Mapping):
            return tables.stacked({name: self[name].to_pandas(ahead) for name, ahead in what.items()})
        if isinstance(what, Forecast):
            self._of_one("to_pandas(forecast)")
        if what == "filtering":
            return tables.filtering(self.findings)
        if what == "parameters":
            return tables.parameters(
                self._shared, self.paths if self.estimate.has_paths and self.parameter_names else None
            )
        return tables.stacked({name: self[name].to_pandas(what) for name in self.series})

    def to_arviz(self) -> Any:
        """The axis `time` runs over all rows, series after series, and has the coordinate `series`."""
        paths, reliable = self.paths, self.verdict.reliable
        kept = torch.ones(paths.states.shape[1], dtype=torch.bool, device=paths.states.device)
        kept[pool_of(self.estimate.problem).starts(self.t)[1:-1]] = False  # the export drops the first x_0 itself
        with self.estimate.query("arviz"):
            rows = replace(paths, states=paths.states[:, kept])
            return export.to_arviz(self.findings, rows, self.estimate.problem.model.parameters.sizes, reliable)

    def plot(self, what: Any = "states") -> "Figure":
        """Observations, states and forecasts are shown for the first series, by their first column."""
        from . import figures

        if isinstance(what, Forecast):
            self._of_one("plot(forecast)")
        if isinstance(what, Mapping):
            return figures.fans_apart({name: (self[name].findings, ahead) for name, ahead in what.items()})
        plot = figures.named(what, self.findings)
        if plot.of_members is None:
            return plot.of_series(self, self._shared)
        return plot.of_members({name: self[name] for name in self.series[: figures.MOST_SERIES]}, len(self.series))
