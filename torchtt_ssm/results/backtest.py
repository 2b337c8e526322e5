"""The result of a backtest: a table of all forecasts, and their scores by horizon."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..inference.backtest.draws import FIGURES
from .tables import stacked
from .text import aligned, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ROUGH_ERROR = 0.25  # nats, above which a log score is pointed out


def scored_rows(
    observed: pd.DataFrame, first: int, figures: np.ndarray, settled: Sequence[bool], period: int
) -> pd.DataFrame:
    """The table of one series.

    Args:
        observed: Its steps, on the user's index.
        first: The first origin.
        figures: (origins, horizons, columns, `FIGURES`). Those beyond the series' end are left out.
        settled: For each origin.
        period: The naive forecast is the latest value up to the origin that is a multiple of so many steps old.
    """
    origin, ahead, column = np.indices(figures.shape[:3]).reshape(3, -1)
    inside = first + origin + ahead < len(observed)
    origin, ahead, column = origin[inside], ahead[inside], column[inside]
    target = first + origin + ahead  # the position of the row that is forecast
    latest = observed.groupby(np.arange(len(observed)) % period).ffill().to_numpy()
    source = target - period * (ahead // period + 1)
    keys = {"origin": first + origin, "horizon": ahead + 1, "time": observed.index[target]}
    table = pd.DataFrame(keys | {"column": observed.columns[column]})
    table[list(FIGURES)] = figures[origin, ahead, column]
    table["naive"] = np.where(source >= 0, latest[source.clip(0), column], np.nan)
    table["settled"] = np.asarray(settled)[origin]
    return table


class Backtest:
    """Forecasts from many origins, with their scores. `print` shows the summary and the notes."""

    def __init__(self, table: pd.DataFrame, period: int, notes: Sequence[str]) -> None:
        self._table, self._period, self._notes = table, period, list(notes)

    @classmethod
    def of(cls, rows: pd.DataFrame | Mapping[str, pd.DataFrame], period: int, notes: Sequence[str]) -> "Backtest":
        """From what `scored_rows` gives for one series, or for each of many."""
        return cls(rows if isinstance(rows, pd.DataFrame) else stacked(rows).reset_index(drop=True), period, notes)

    @classmethod
    def joined(cls, parts: Mapping[str, "Backtest"]) -> "Backtest":
        """The backtests of series that were fitted alone, as one."""
        notes = dict.fromkeys(note for part in parts.values() for note in part._notes)
        return cls.of({name: part._table for name, part in parts.items()}, next(iter(parts.values()))._period, [*notes])

    def to_pandas(self) -> pd.DataFrame:
        """A row for each series, origin, horizon and observed column. docs/backtests.md defines the columns."""
        return self._table.copy()

    def summary(self, by_series: bool = False) -> pd.DataFrame:
        """The means over the forecasts that have an observed value, by horizon and column.

        Forecasts from unsettled steps are counted and included, since leaving hard origins out would flatter the
        model. For the same reason a mean is empty if one of its scores is.

        Args:
            by_series: For many series, give each its own rows.
        """
        rows = self._table
        error, naive = ((rows[name] - rows["observed"]).abs() for name in ("q50", "naive"))
        scores = {"crps": rows["crps"], "log_score": rows["log_score"]}
        scores["coverage_50"] = rows["observed"].between(rows["q25"], rows["q75"])
        scores["coverage_90"] = rows["observed"].between(rows["q05"], rows["q95"])
        keys = [rows[key] for key in ("series",) * (by_series and "series" in rows) + ("column", "horizon")]
        judged = error.notna()
        counts = pd.DataFrame({"forecasts": judged, "unsettled": judged & ~rows["settled"]})
        errors = pd.DataFrame({"mae": error, "naive_mae": naive})[judged & naive.notna()]
        table = counts.groupby(keys, sort=False).sum()
        scored = pd.DataFrame(scores, dtype=float)[judged]
        table = table.join(scored.groupby(keys).mean().mask(scored.isna().groupby(keys).any()))
        table = table.join(errors.groupby(keys).mean())
        table["relative_mae"] = table["mae"] / table["naive_mae"]
        order = [pd.factorize(table.index.get_level_values(k))[0] for k in range(len(keys))]
        return table.iloc[np.lexsort(order[::-1])].reset_index().set_index("horizon")

    @property
    def notes(self) -> list[str]:
        """Where the forecasts look ahead, and which figures are missing or should not be trusted."""
        rows = self._table
        judged = rows["observed"].notna() & rows["q50"].notna()
        faults = {
            "come from unsettled steps, whose posterior may be off": ~rows["settled"],
            "are empty and left out of the summary, since the model drew NaN": rows["q50"].isna(),
            "have no log score": judged & rows["log_score"].isna(),
            f"have a log score whose error is above {ROUGH_ERROR} nats": rows["log_score_error"] > ROUGH_ERROR,
            "have tails too heavy for a CRPS": judged & rows["crps"].isna(),
        }
        found = [f"{hit.sum()} of {len(rows)} forecasts {text}" for text, hit in faults.items() if hit.any()]
        return [*self._notes, *found]

    @property
    def _naive(self) -> str:
        return "the last value" if self._period == 1 else f"the last value of the same season of {self._period} steps"

    def __str__(self) -> str:
        table, origins = self.summary().reset_index(), self._table["origin"]
        table = table[["column", *table.columns.drop("column")]]
        lines = [list(table.columns)]
        for name, horizon, forecasts, unsettled, *figures in table.itertuples(index=False):
            lines.append([name, str(horizon), str(forecasts), str(unsettled), *(number(x, "#.3g") for x in figures)])
        head = f"origins {origins.min()} to {origins.max()}; the naive forecast is {self._naive}"
        return "\n".join([head, *aligned(lines), *(f"- {note}" for note in self.notes)])

    __repr__ = __str__

    def plot(self) -> "Figure":
        """For each column, its errors, log score and coverage by horizon, and for one series its forecasts in time."""
        from .backtest_figure import figure

        return figure(self._table, self.summary(), self._naive)
