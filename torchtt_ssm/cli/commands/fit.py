"""The command `fit`, for one series or many."""

import os
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ...data.options import DataOptions
from ...data.writing import frame_to_csv, text_cell
from ...inference.estimate import Sampler
from ...inference.verdict import ReliabilityWarning, Verdict
from ...learning import sharing
from ...learning.devices import Rank, gather, threads
from ...learning.learner import ManagedLearner
from ...learning.reference import ReferenceErrors
from ...learning.run import make_settings
from ...runs import outputs
from ...runs.storage import RunError, write
from ...settings import Settings
from .. import report
from ..failures import one_line
from ..flags import Options, pick
from ..forecasting import Outlook, write_forecast
from ..jobs import TABLE, Job, expand, jobs
from ..loading import load_model
from ..pooling import PooledJob
from ..ranks import launch


def fit(options: Options) -> int:
    # What is wrong for every series is said once, before any process starts.
    load_model(options["model"], options["model_args"])
    settings = make_settings(pick(Settings, options))
    reading, files = DataOptions(**pick(DataOptions, options)), expand(options["data"])
    if options["resume"] and options["overwrite"]:
        raise ValueError("--resume and --overwrite exclude each other")
    if options["horizon"] is not None and options["horizon"] < 1:
        raise ValueError(f"--horizon must be at least 1, got {options['horizon']}")
    if options["horizon"] and reading.covariates:
        raise ValueError("--horizon needs the covariates' future values; fit without it, then run forecast --inputs")
    if options["components"] and (settings.algorithm == "basic" or not settings.keep_history):
        raise ValueError("--components needs paths, which --algorithm basic and --keep_history false do not draw")
    if options["pooled"]:
        return launch(partial(_one, options, PooledJob(files, reading)), options["device"], options["devices"])
    found = jobs(files, reading, quiet=os.environ.get("RANK", "0") != "0")
    if len(files) == 1 and found[0].rows is None:
        return launch(partial(_one, options, found[0]), options["device"], options["devices"])
    table = Path(options["out"], TABLE)
    if table.exists() and not (options["resume"] or options["overwrite"]):
        raise RunError(f"{table} exists; ask for resume or overwrite, or choose another folder")
    return launch(partial(_many, options, found), options["device"], options["devices"])


def _learner(options: Options, rank: Rank, out: Path | None) -> ManagedLearner:
    model, config = load_model(options["model"], options["model_args"])
    learner = ManagedLearner(
        model,
        out=out,
        seed=options["seed"],
        device=options["device"] if rank.device.type == "cuda" else rank.device,
        dtype=options["dtype"],
        callbacks=[ReferenceErrors()] if options["reference"] else [],
        progress=options["progress"] and rank.is_global_zero,
        resume=options["resume"] and out is not None,
        overwrite=options["overwrite"],
        **pick(Settings, options),
    )
    learner.describe(config)
    return learner


def _learn(
    options: Options, rank: Rank, job: Job | PooledJob, out: Path, sampler: Sampler | None = None
) -> tuple[report.Summary, Verdict, Outlook | None]:
    learner = _learner(options, rank, out)
    stored = learner.standardization
    if learner.t and job.reading.standardize != (stored is not None):
        raise RunError(f"the run was made {'with' if stored else 'without'} --standardize; keep to that")
    own = {key: options[key] for key in ("threads", "components", "horizon", "units", "pooled")}
    files = job.files if isinstance(job, PooledJob) else [job.file]
    learner.describe({"data": list(map(os.path.abspath, files)), **vars(job.reading), **own})
    learner.draw_with(sampler)
    with threads(options["threads"]), warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)  # the report says it
        posterior = learner.fit(job.read(learner.header))
        if options["components"]:
            outputs.write_components(out, posterior)
        outlook = None
        if options["horizon"]:
            outlook = write_forecast(out, posterior, posterior.forecast(options["horizon"]), options["units"])
    return outputs.summary(posterior, learner.seconds), posterior.verdict, outlook


def _one(options: Options, job: Job | PooledJob, rank: Rank) -> int:
    if not rank.is_global_zero:
        with threads(options["threads"]):
            sharing.follow(rank, _learner(options, rank, None).setup)
        return 0
    with sharing.leading(rank) as sampler:
        summary, verdict, outlook = _learn(options, rank, job, Path(options["out"]), sampler)
    if outlook is not None:
        print(outlook.readable, end="\n\n")
    print(report.of_one(summary, verdict, options["out"]), flush=True)
    return 0


def _many(options: Options, found: list[Job], rank: Rank) -> int:
    mine: dict[int, dict[str, Any]] = {}
    for k in sharing.claim(rank, len(found)):
        job = found[k]
        mine[k] = {"series": job.name, "file": job.file} | ({} if job.rows is None else {"folder": job.folder})
        try:
            mine[k] |= report.row(_learn(options, rank, job, Path(options["out"], job.folder))[0])
        except Exception as error:
            mine[k]["error"] = one_line(error)
    shares = gather(mine, rank.world_size)
    if not rank.is_global_zero:
        return 0
    done = {k: row for share in shares for k, row in share.items()}
    rows = [done[k] for k in range(len(found))]
    columns = dict.fromkeys(["series", "file", *(key for row in rows for key in row if key != "error"), "error"])
    cells = [[text_cell(x) if isinstance(x := row.get(key), str) else x for key in columns] for row in rows]
    path = Path(options["out"], TABLE)
    if options["resume"] and path.exists() and all("error" in row for row in rows):
        raise RunError(f"every series failed, so {path} is left as it was; {found[0].name}: {rows[0]['error']}")
    write(path, frame_to_csv(pd.DataFrame(cells, columns=list(columns), dtype=object)), parents=True)
    print(report.of_many(rows, str(path)), flush=True)
    return int(any("error" in row for row in rows))
