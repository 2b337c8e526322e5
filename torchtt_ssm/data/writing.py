"""Writing CSV that spreadsheets open safely."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .series import Series

FORMULA_STARTS = ("=", "+", "-", "@")


def text_cell(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would run as a formula. The reader takes it off again."""
    return "'" + name if name.lstrip().startswith(FORMULA_STARTS) or name.startswith(("\t", "\r")) else name


def frame_to_csv(frame: pd.DataFrame) -> str:
    """A frame's columns as CSV: safe names, floats in full, missing values empty. The frame's index is left out."""
    return frame.to_csv(header=[text_cell(str(name)) for name in frame.columns], index=False, lineterminator="\n")


def series_to_csv(series: Series) -> str:
    """A header, then a row for each step: the index, the observations and the covariates."""
    return frame_to_csv(_frame(series))


def panel_to_csv(panel: Mapping[str, Series]) -> str:
    """Many series in long format, with their labels in a first column named series."""
    frame = pd.concat([_frame(series) for series in panel.values()])
    labels = [text_cell(label) for label, series in panel.items() for _ in range(len(series))]
    frame.insert(0, "series", labels, allow_duplicates=True)
    return frame_to_csv(frame)


def _frame(series: Series) -> pd.DataFrame:
    values = series.values if series.covariates is None else np.hstack([series.values, series.covariates])
    frame = pd.DataFrame(values, columns=[*series.names, *series.covariate_names])
    name = series.index.name or ("date" if isinstance(series.index, pd.DatetimeIndex) else "t")
    frame.insert(0, name, series.index, allow_duplicates=True)
    return frame
