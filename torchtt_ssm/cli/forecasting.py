"""A forecast as files and as text, in the model's units or in those of the run's data file."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..data.options import DataOptions
from ..data.transforms import DIFFERENCES, undo
from ..inference.forecast import Forecast
from ..results import tables
from ..results.findings import Findings
from ..results.panel import PanelPosterior
from ..results.posterior import Posterior
from ..runs import outputs
from ..runs.config import read_config
from ..runs.folder import CONFIG, FORECAST, PLOTS
from . import report
from .flags import pick
from .jobs import Job
from .pooling import PooledJob

MOST_SERIES = 3  # of a panel, whose forecasts are printed for people
SAME = 1e-6  # the relative difference between a file's values and a run's, which may hold them in float32


class Outlook(NamedTuple):
    csv: str
    readable: str


def write_forecast(folder: Path, posterior: Posterior, ahead: Forecast | Mapping[str, Forecast], units: str) -> Outlook:
    """Write the table and the figure into the run's `folder`. A panel has a forecast for each series."""
    found, (files, reading) = posterior.findings, stored_reading(folder)
    steps = [f"--transform {reading.transform}"] * (reading.transform != "none")
    steps += ["--standardize"] * (found.header.standardization is not None)
    lines = [f"all columns: {folder / FORECAST}", f"plot: {folder / PLOTS / 'forecast.png'}"]
    if steps and units != "file":
        lines.insert(0, f"These values are after {' and '.join(steps)}; --units file gives the file's own.")
    undone = bool(steps) and units == "file"
    if isinstance(ahead, Mapping):
        assert isinstance(posterior, PanelPosterior)
        parts = {name: (posterior[name].findings, own) for name, own in ahead.items()}
        if undone:
            jobs = _parts(files, reading, parts)
            parts = {name: _in_file_units(jobs[name], *part) for name, part in parts.items()}
        text, shown = outputs.write_forecasts(folder, parts), list(parts)[:MOST_SERIES]
        texts = [f"series {k}\n{report.of_forecast(tables.forecast(*parts[k]), found.observed_names)}" for k in shown]
        texts += [f"and {len(parts) - len(shown)} more series"] * (len(parts) > len(shown))
        return Outlook(text, "\n".join(texts + lines))
    if undone:
        found, ahead = _in_file_units(Job("", "", files[0] if files else "", reading), found, ahead)
    text = outputs.write_forecast(folder, found, ahead)
    return Outlook(text, "\n".join([report.of_forecast(tables.forecast(found, ahead), found.observed_names), *lines]))


def stored_reading(folder: Path) -> tuple[list[str], DataOptions]:
    """A run's files and data flags. A run that was made from Python has none."""
    config = read_config(folder / CONFIG) if (folder / CONFIG).exists() else {}
    return config.get("data") or [], DataOptions(**pick(DataOptions, config))


def _parts(files: list[str], reading: DataOptions, labels: Collection[str]) -> dict[str, Job]:
    """Where each series of a pooled run came from. Only differences need the files."""
    if reading.transform not in DIFFERENCES:
        return dict.fromkeys(labels, Job("", "", "", reading))
    jobs, plain = (
        PooledJob(files, replace(reading, transform=kind)).parts(True) for kind in (reading.transform, "none")
    )
    if lost := [name for name in labels if name not in jobs]:
        raise ValueError(f"--units file needs the last value of series {lost[0]!r}, which the run's data no longer has")
    return {
        name: replace(
            jobs[name], reading=replace(jobs[name].reading, standardize=reading.standardize), levels=plain[name].rows
        )
        for name in labels
    }


def _in_file_units(job: Job, found: Findings, ahead: Forecast) -> tuple[Findings, Forecast]:
    """The data and the forecast with standardisation and transform undone, draw by draw. States stay as they are."""
    reading, scale, draws = job.reading, found.header.standardization, ahead.observations.values
    if reading.transform in DIFFERENCES:
        past = _levels(job, found)
        values = undo(draws.double().cpu().numpy(), reading.transform, scale, past[-1])
    else:
        past, values = (undo(x, reading.transform, scale) for x in (found.observations, draws.double().cpu().numpy()))
    observations = replace(ahead.observations, values=ahead.observations.weights.new_tensor(values))
    return replace(found, observations=past), replace(ahead, observations=observations)


def _levels(job: Job, found: Findings) -> np.ndarray:
    """The file's own values at the run's steps. The run holds only their differences."""
    need = f"--units file needs the last value before --transform {job.reading.transform}"
    if not Path(job.file).is_file():
        raise ValueError(f"{need}, and {job.file} is gone; put it back, or correct data in the run's {CONFIG}")
    series = found.header.adopt(job.read(found.header, quiet=True))
    # A step that the file lacks was an absent step of the calendar, if nothing was observed at it.
    given = np.isin(found.labels, found.header.labels(series, 0)) | ~np.isnan(found.observations).all(1)
    seen, known = series.values[: given.sum()], found.observations[given]
    if seen.shape != known.shape or not np.allclose(seen, known, SAME, 0, equal_nan=True):
        raise ValueError(f"{need}, and {job.file} has changed since the run; resume the run, or fit it again")
    plain = replace(job, reading=replace(job.reading, transform="none", standardize=False), rows=job.levels)
    levels = np.full(found.observations.shape, np.nan)
    levels[given] = plain.read(replace(found.header, standardization=None), quiet=True).values[1 : len(seen) + 1]
    if np.isnan(levels[-1]).any():
        raise ValueError(f"{need}, and that is missing; fit with an --end at which it is known")
    return levels
