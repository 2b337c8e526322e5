"""The command `backtest`, for one series or many."""

import warnings
from pathlib import Path

import pandas as pd

from ...data.options import DataOptions
from ...data.writing import frame_to_csv, text_cell
from ...inference.verdict import ReliabilityWarning
from ...learning import backtesting
from ...learning.devices import threads
from ...results.backtest import Backtest
from ...results.canvas import png
from ...runs.storage import RunError, write, writing
from ...settings import Settings
from ..console import say, show
from ..failures import one_line
from ..flags import Options, pick
from ..jobs import Job, expand, jobs
from ..loading import load_model
from ..pooling import PooledJob

TABLE, SUMMARY, PICTURE = "backtest.csv", "backtest_summary.csv", "backtest.png"


def backtest(options: Options) -> int:
    """Of series that are fitted alone, one that fails is named and left out, and the exit status is 1."""
    model, _ = load_model(options["model"], options["model_args"], options["weights"])
    reading, files = DataOptions(**pick(DataOptions, options)), expand(options["data"])
    found: dict[str, Job | PooledJob] = {"": PooledJob(files, reading)}
    if not options["pooled"]:
        found = {job.name: job for job in jobs(files, reading)}
    if (out := options["out"] and Path(options["out"])) and not options["overwrite"]:
        _check_free(out)
    arguments = {key: options[key] for key in ("horizon", "period", "seed", "device", "dtype", "progress")}
    arguments |= {"start": options["first_origin"], "parameters": options["fix"] or None, **pick(Settings, options)}
    parts = {}
    with threads(options["threads"]), warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)  # the notes say it
        for name, job in found.items():
            try:
                parts[name] = backtesting.backtest(model, job.read(None), **arguments)
            except Exception as error:
                if len(found) == 1:
                    raise
                say(f"error: series {name!r}: {one_line(error)}")
    if not parts:
        return 1
    result = Backtest.joined(parts) if len(found) > 1 else next(iter(parts.values()))
    show(result)
    if reading.transform != "none" or reading.standardize:
        show("- the figures are in the model's units, after --transform and --standardize")
    if out:
        write(out / TABLE, _csv(result.to_pandas()), parents=True)
        write(out / SUMMARY, _csv(result.summary(by_series=True).reset_index()))
        write(out / PICTURE, png(result.plot()))
        show(f"forecasts: {out / TABLE}", f"summary: {out / SUMMARY}", f"plot: {out / PICTURE}")
    return int(len(parts) < len(found))


def _check_free(out: Path) -> None:
    """Refuse before any work a folder that cannot be made, or that holds a backtest."""
    if taken := [name for name in (TABLE, SUMMARY, PICTURE) if (out / name).exists()]:
        raise RunError(f"{out / taken[0]} exists; pass --overwrite, or choose another --out")
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)


def _csv(table: pd.DataFrame) -> str:
    names = {key: table[key].map(text_cell) for key in ("series", "column") if key in table}
    return frame_to_csv(table.assign(**names))
