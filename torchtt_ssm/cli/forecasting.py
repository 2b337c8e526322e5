"""A forecast as files and as text, in the model's units or in those of the run's data file."""

from collections.abc import Collection, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..data.options import DataOptions
from ..data.transforms import DIFFERENCES, undo
from ..inference.forecast import Forecast
from ..inference.states.problem import Problem
from ..limits import check_size
from ..results import tables
from ..results.findings import Findings
from ..results.panel import PanelPosterior
from ..results.posterior import Posterior
from ..results.units import undo_transform
from ..runs import outputs
from ..runs.config import read_own_config
from ..runs.folder import CONFIG, FORECAST, PLOTS
from ..runs.storage import RunError
from . import report
from .continuing import as_it_began
from .flags import pick
from .jobs import Job
from .parsing import configured
from .pooling import PooledJob

HORIZON = 10  # steps, unless a flag says otherwise
MOST_SERIES = 3  # of a panel, whose forecasts are printed for people
SAME = 1e-6  # the relative difference between a file's values and a run's, which may hold them in float32


class Outlook(NamedTuple):
    csv: str
    readable: str


def check_forecast(problem: Problem, horizon: int, count: int | None, series: int = 1) -> None:
    """Refuse by the flags' names a forecast of `count` draws, by default the run's, that would be too large."""
    sizes = {"--horizon": horizon, "--samples": problem.settings.samples if count is None else count}
    check_size(
        sizes | ({"series": series} if series > 1 else {}), problem.model.state_dim + problem.model.observation_dim
    )


def write_forecast(folder: Path, posterior: Posterior, ahead: Forecast | Mapping[str, Forecast], units: str) -> Outlook:
    """Write the table and the figure into the run's `folder`. A panel has a forecast for each series."""
    found, (files, reading) = posterior.findings, stored_reading(folder, needed=units == "file")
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


def stored_reading(folder: Path, needed: bool = False) -> tuple[list[str], DataOptions]:
    """A run's files and data flags. A run that was made from Python has none.

    A damaged configuration is an error if they are `needed`, and else counts as one without them.
    """
    if (entries := read_own_config(path := folder / CONFIG)) is None and needed:
        raise RunError(f"--units file needs the run's --transform, and {path} is damaged or missing; restore a copy")
    options = configured(path, entries or {}, ["data", *(field.name for field in fields(DataOptions))])
    return options.get("data", []), DataOptions(**pick(DataOptions, options))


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
    transform, scale = job.reading.transform, found.header.standardization
    past = _levels(job, found) if transform in DIFFERENCES else undo(found.observations, transform, scale)
    return replace(found, observations=past), undo_transform(ahead, transform, scale, past[-1])


def _levels(job: Job, found: Findings) -> np.ndarray:
    """The file's own values at the run's steps. The run holds only their differences."""
    need = f"--units file needs the last value before --transform {job.reading.transform}"
    if not Path(job.file).is_file():
        raise ValueError(f"{need}, and {job.file} is gone; put it back, or correct data in the run's {CONFIG}")
    own = replace(found.header, absent={"": (found.header.absent or {}).get(job.name, ())})
    job, series = as_it_began(job, own, {"": found.labels}, quiet=True)
    series = found.header.adopt(series)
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
