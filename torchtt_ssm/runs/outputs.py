"""The files that `fit` leaves for people and programs to read."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..data.writing import frame_to_csv
from ..inference.forecast import Forecast
from ..results import tables
from ..results.findings import Findings
from ..results.posterior import Posterior
from .folder import COMPONENTS, FILTERING, FORECAST, PLOTS, SAMPLES, SUMMARY, VERSION
from .storage import inside, remove, replacing, write


def summary(posterior: Posterior, learn_seconds: float) -> dict[str, Any]:
    estimate, verdict = posterior.estimate, posterior.verdict
    found = posterior.findings
    standardization = found.header.standardization
    return _strict(
        {
            "version": VERSION,
            "steps": posterior.t,
            "reliable": verdict.reliable,
            "warnings": [*verdict.reasons, *verdict.notes],
            "ess": verdict.ess,
            "log_evidence": posterior.paths.log_evidence if estimate.has_paths else posterior.log_evidence,
            "pareto_k": verdict.pareto_k,
            "evidence_gap": verdict.evidence_gap,
            "parameters": posterior.to_pandas("parameters").to_dict("index"),
            "standardization": None if standardization is None else asdict(standardization),
            "filter": posterior.history[-1].filter or None,
            "states": list(found.state_names),
            "device": str(estimate.problem.model.device),
            "seconds": {"learn": learn_seconds, "smooth": estimate.path_seconds},
        }
        | ({} if found.lengths is None else {"series": dict(found.lengths)})
    )


def _strict(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _owners(found: Findings) -> dict[str, Any]:
    """For a panel, the series and the step of each place in its paths."""
    if found.lengths is None:
        return {}
    sizes = [length + 1 for length in found.lengths.values()]
    return {"series": np.repeat(list(found.lengths), sizes), "t": np.concatenate([np.arange(size) for size in sizes])}


def write_results(folder: Path, posterior: Posterior, learn_seconds: float) -> None:
    """The summary is removed first and written last, so a folder that has one has the other files that go with it."""
    for path in (folder / SUMMARY, folder / COMPONENTS, folder / FORECAST, inside(folder, PLOTS) / "forecast.png"):
        remove(path)
    found = posterior.findings
    write(folder / FILTERING, frame_to_csv(tables.filtering_file(found)))
    if posterior.estimate.has_paths:
        paths, owners = posterior.paths, _owners(found)
        with replacing(folder / SAMPLES) as file:
            np.savez(
                file,
                theta=paths.theta.cpu().numpy(),
                paths=paths.states.cpu().numpy(),
                log_proposal=paths.log_proposal.cpu().numpy(),
                log_weights=paths.log_weights.cpu().numpy(),
                **owners,
            )
    write(folder / SUMMARY, json.dumps(summary(posterior, learn_seconds), indent=2) + "\n")


def write_components(folder: Path, posterior: Posterior) -> None:
    write(folder / COMPONENTS, frame_to_csv(tables.with_index(posterior.findings, posterior.to_pandas("smoothing"))))


def write_forecast(folder: Path, found: Findings, ahead: Forecast) -> str:
    """Write the table and the figure, and return the table's text."""
    text = frame_to_csv(tables.with_index(found, tables.forecast(found, ahead)))
    write(folder / FORECAST, text)
    write_fan(inside(folder, PLOTS), found, ahead)
    return text


def write_forecasts(folder: Path, parts: Mapping[str, tuple[Findings, Forecast]]) -> str:
    """The same for the series of a panel."""
    from ..results.canvas import png
    from ..results.figures import fans_apart

    table = tables.stacked({name: tables.forecast(*part) for name, part in parts.items()})
    text = frame_to_csv(tables.with_index(next(iter(parts.values()))[0], table))
    write(folder / FORECAST, text)
    write(inside(folder, PLOTS) / "forecast.png", png(fans_apart(parts)), parents=True)
    return text


def write_fan(folder: Path, found: Findings, ahead: Forecast) -> None:
    from ..results.canvas import png
    from ..results.figures import fan

    write(folder / "forecast.png", png(fan(found, ahead)), parents=True)


def write_plots(folder: Path, posterior: Posterior, subjects: dict[str, Any] | None = None) -> dict[str, bytes]:
    """Write a PNG file for each argument of `Posterior.plot` in `subjects`, or for all kinds, and return them."""
    from ..results.canvas import png
    from ..results.figures import available

    subjects = subjects or {kind: kind for kind in available(posterior.findings)}
    images = {name: png(posterior.plot(subject)) for name, subject in subjects.items()}
    for name, image in images.items():
        write(folder / f"{name}.png", image, parents=True)
    return images
