"""The command `fit`, for one series or many."""

import os
import warnings
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ..data.options import DataOptions
from ..data.writing import frame_to_csv, text_cell
from ..inference.estimate import Sampler
from ..inference.verdict import ReliabilityWarning, Verdict
from ..learning import sharing
from ..learning.devices import Rank, gather, threads
from ..learning.learner import ManagedLearner
from ..learning.reference import ReferenceErrors
from ..learning.run import make_settings
from ..runs import outputs
from ..runs.storage import RunError, write
from ..settings import Settings
from . import report
from .failures import one_line
from .flags import Options, pick
from .loading import load_model
from .ranks import launch
from .series import read

TABLE = "runs.csv"


def fit(options: Options) -> int:
    # What is wrong for every series is said once, before any process starts.
    load_model(options["model"], options["model_args"])
    make_settings(pick(Settings, options))
    DataOptions(**pick(DataOptions, options))
    if options["resume"] and options["overwrite"]:
        raise ValueError("--resume and --overwrite exclude each other")
    if len(options["data"]) == 1:
        return launch(partial(_one, options), options["device"], options["devices"])
    table = Path(options["out"], TABLE)
    if table.exists() and not (options["resume"] or options["overwrite"]):
        raise RunError(f"{table} exists; ask for resume or overwrite, or choose another folder")
    return launch(partial(_many, options, _names(options["data"])), options["device"], options["devices"])


def _names(files: list[str]) -> list[str]:
    """A folder name for each file: its stem, or where stems repeat, its path from the folder that they share."""
    paths = [Path(os.path.abspath(file)) for file in files]
    names = []
    for path in paths:
        alike = [other for other in paths if other.stem.casefold() == path.stem.casefold()]
        shared = os.path.commonpath([other.parent for other in alike])
        names.append(path.stem if len(alike) == 1 else "-".join(path.relative_to(shared).parts))
    name, count = Counter([TABLE, *(name.casefold() for name in names)]).most_common(1)[0]
    if count > 1:
        raise ValueError(f"--data would write to {name} twice; name each file once")
    return names


def _learner(options: Options, rank: Rank, out: Path | None) -> ManagedLearner:
    model, config = load_model(options["model"], options["model_args"])
    learner = ManagedLearner(
        model,
        out=out,
        seed=options["seed"],
        device=options["device"] if rank.world_size == 1 and rank.device.type == "cuda" else rank.device,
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
    options: Options, rank: Rank, file: str, out: Path, sampler: Sampler | None = None
) -> tuple[report.Summary, Verdict]:
    learner, reading = _learner(options, rank, out), DataOptions(**pick(DataOptions, options))
    stored = learner.standardization
    if learner.t and reading.standardize != (stored is not None):
        raise RunError(f"the run was made {'with' if stored else 'without'} --standardize; keep to that")
    learner.describe({"data": [os.path.abspath(file)], **vars(reading), "threads": options["threads"]})
    learner.draw_with(sampler)
    with threads(options["threads"]), warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)  # the report says it
        posterior = learner.fit(read(file, reading, stored))
    return outputs.summary(posterior, learner.seconds), posterior.verdict


def _one(options: Options, rank: Rank) -> int:
    if not rank.is_global_zero:
        with threads(options["threads"]):
            sharing.follow(rank, _learner(options, rank, None).setup)
        return 0
    with sharing.leading(rank) as sampler:
        outcome = _learn(options, rank, options["data"][0], Path(options["out"]), sampler)
    print(report.of_one(*outcome, options["out"]), flush=True)
    return 0


def _many(options: Options, names: list[str], rank: Rank) -> int:
    mine: dict[int, dict[str, Any]] = {}
    for k in sharing.claim(rank, len(names)):
        mine[k] = {"series": names[k], "file": options["data"][k]}
        try:
            mine[k] |= report.row(_learn(options, rank, options["data"][k], Path(options["out"], names[k]))[0])
        except Exception as error:
            mine[k]["error"] = one_line(error)
    shares = gather(mine, rank.world_size)
    if not rank.is_global_zero:
        return 0
    done = {k: row for share in shares for k, row in share.items()}
    rows = [done[k] for k in range(len(names))]
    columns = dict.fromkeys(["series", "file", *(key for row in rows for key in row if key != "error"), "error"])
    cells = [[text_cell(x) if isinstance(x := row.get(key), str) else x for key in columns] for row in rows]
    path = Path(options["out"], TABLE)
    if options["resume"] and path.exists() and all("error" in row for row in rows):
        raise RunError(f"every series failed, so {path} is left as it was; {names[0]}: {rows[0]['error']}")
    write(path, frame_to_csv(pd.DataFrame(cells, columns=list(columns), dtype=object)), parents=True)
    print(report.of_many(rows, str(path)), flush=True)
    return int(any("error" in row for row in rows))
