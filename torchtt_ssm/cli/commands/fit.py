"""The command `fit`, for one series or many."""

import os
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ...data.writing import frame_to_csv, text_cell
from ...inference.estimate import Sampler
from ...inference.states.problem import Problem
from ...inference.verdict import ReliabilityWarning, Verdict
from ...learning import sharing
from ...learning.devices import Rank, gather, threads
from ...learning.learner import ManagedLearner
from ...learning.reference import ReferenceErrors
from ...learning.setup import make_settings
from ...limits import check_size
from ...models.calling.bound import checked_values
from ...runs import outputs
from ...runs.batch import BatchFolder
from ...runs.folder import WEIGHTS
from ...runs.storage import RunError, inside, write
from ...settings import Settings
from .. import report
from ..console import show
from ..continuing import as_it_began
from ..failures import one_line
from ..flags import Options, pick
from ..forecasting import Outlook, check_forecast, write_forecast
from ..jobs import Job, expand, jobs, reading_of
from ..loading import load_model
from ..pooling import PooledJob
from ..ranks import launch
from ..weights import copy_of_weights, kept_weights


def fit(options: Options) -> int:
    out = Path(options["out"])
    if options["resume"]:
        options = options | {"weights": kept_weights(options["weights"], out / WEIGHTS, BatchFolder(out).weights)}
    # What is wrong for every series is said once, before any process starts.
    model, _ = load_model(options["model"], options["model_args"], options["weights"])
    options = options | {"fix": checked_values(model, options["fix"] or None)}
    settings = make_settings(pick(Settings, options))
    files = expand(options["data"])
    reading = reading_of(options, files[0])
    if options["resume"] and options["overwrite"]:
        raise ValueError("--resume and --overwrite exclude each other")
    if options["horizon"] and reading.covariates:
        raise ValueError("--horizon needs the covariates' future values; fit without it, then run forecast --inputs")
    if options["components"] and not settings.has_paths:
        raise ValueError("--components needs paths, which --algorithm basic and --keep_history false do not draw")
    if options["pooled"]:
        return launch(partial(_one, options, PooledJob(files, reading)), options["device"], options["devices"])
    found = jobs(files, reading, quiet=os.environ.get("RANK", "0") != "0")
    if len(files) == 1 and found[0].rows is None:
        return launch(partial(_one, options, found[0]), options["device"], options["devices"])
    weights = None if options["weights"] is None else copy_of_weights(model)
    return launch(partial(_many, options, found, weights), options["device"], options["devices"])


def _learner(options: Options, rank: Rank, out: Path | None) -> ManagedLearner:
    model, config = load_model(options["model"], options["model_args"], options["weights"])
    learner = ManagedLearner(
        model,
        parameters=options["fix"],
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
    if options["weights"] is not None:
        learner.describe({"weights": WEIGHTS})
        learner.attach(WEIGHTS, copy_of_weights(model))
    return learner


def _check_sizes(horizon: int | None, problem: Problem, t: int) -> None:
    """Refuse before the first step what would be too large to draw after step `t`."""
    count = problem.path_count(t)
    if problem.settings.has_paths:
        check_size({"--samples": count, "steps": problem.length(t)}, problem.model.state_dim)
    if horizon and problem.pool is None:
        check_forecast(problem, horizon, None)
    elif horizon and problem.pool is not None:
        check_forecast(problem, horizon, count, len(problem.pool.series))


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
    learner.vet = partial(_check_sizes, options["horizon"])
    with threads(options["threads"]), warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)  # the report says it
        header = learner.header
        posterior = learner.fit(job.read(None) if header is None else as_it_began(job, header, learner.labels)[1])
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
        show(outlook.readable, "")
    show(report.of_one(summary, verdict, options["out"]))
    return 0


def _many(options: Options, found: list[Job], weights: bytes | None, rank: Rank) -> int:
    batch, mine = BatchFolder(Path(options["out"])), dict[int, dict[str, Any]]()
    claim = batch.claimed([job.folder for job in found], options["resume"], options["overwrite"], weights)
    with _for_all(claim, rank) as outdated:
        if weights is not None and batch.weights.exists():
            options = options | {"weights": str(batch.weights)}
        for k in sharing.claim(rank, len(found)):
            job = found[k]
            own = options | {"resume": False, "overwrite": True} if job.folder in outdated else options
            mine[k] = {"series": job.name, "file": job.file}
            mine[k] |= {} if job.rows is None and job.folder == job.name else {"folder": job.folder}
            try:
                mine[k] |= report.row(_learn(own, rank, job, inside(batch.path, job.folder))[0])
            except Exception as error:
                mine[k]["error"] = one_line(error)
        done = {k: row for share in gather(mine, rank.world_size) for k, row in share.items()}
        if not rank.is_global_zero:
            return 0
        rows = [done[k] for k in range(len(found))]
        _write_table(batch.table, rows, options["resume"])
    show(report.of_many(rows, str(batch.table)))
    return int(any("error" in row for row in rows))


@contextmanager
def _for_all(claim: AbstractContextManager[set[str]], rank: Rank) -> Iterator[set[str]]:
    """The first rank claims the folder for all. Each gets the folders of the outdated runs, or the refusal."""
    with ExitStack() as stack:
        outcome: set[str] | RunError = set()
        if rank.is_global_zero:
            try:
                outcome = stack.enter_context(claim)
            except RunError as error:
                outcome = error
        if isinstance(outcome := gather(outcome, rank.world_size)[0], RunError):
            raise outcome
        yield outcome


def _write_table(path: Path, rows: list[dict[str, Any]], resumed: bool) -> None:
    if resumed and path.exists() and all("error" in row for row in rows):
        raise RunError(f"every series failed, so {path} is left as it was; {rows[0]['series']}: {rows[0]['error']}")
    columns = dict.fromkeys(["series", "file", *(key for row in rows for key in row if key != "error"), "error"])
    cells = [[text_cell(x) if isinstance(x := row.get(key), str) else x for key in columns] for row in rows]
    write(path, frame_to_csv(pd.DataFrame(cells, columns=list(columns), dtype=object)))
