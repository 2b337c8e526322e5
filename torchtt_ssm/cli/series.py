"""The commands that print a series: `inspect` and `simulate`."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ..data.header import Header
from ..data.reading import DataOptions, read_inputs
from ..data.series import Series, as_series
from ..data.writing import frame_to_csv, panel_to_csv, series_to_csv
from ..runs.storage import write
from .failures import say, say_notes
from .flags import Options, pick
from .jobs import jobs

STEPS = 100


def inspect(options: Options) -> None:
    """A panel is printed in long format. Each of its series is standardised alone, as `fit` does."""
    reading = DataOptions(**pick(DataOptions, options))
    found = jobs([os.path.expanduser(options["file"])], reading)
    if found[0].rows is None:
        sys.stdout.write(series_to_csv(found[0].read(None)))
    else:
        sys.stdout.write(panel_to_csv({job.name: job.read(None) for job in found}))


def given_inputs(options: Options, run: Header | None = None, by: Sequence[str | int] = ()) -> dict[str, Series]:
    """The series of `--inputs`, as `read_inputs` finds them; none without that flag."""
    if (path := options["inputs"]) is None:
        return {}
    names, index = (run.covariate_names, None if run.kind == "none" else run.index_name) if run else ((), None)
    found = read_inputs(path, DataOptions(**pick(DataOptions, options | {"by": by, "series": None})), names, index)
    say_notes(path, next(iter(found.values())).notes)
    return found


def schedule(options: Options, flag: str, default: int, inputs: Series | None) -> tuple[int, Any, pd.DataFrame | None]:
    """The number of steps, their times and their covariates, from `--times`, `--inputs` and the count in `flag`."""
    times, covariates = options["times"], None
    if inputs is not None:
        covariates = pd.DataFrame(inputs.covariates, columns=list(inputs.covariate_names))
        times = inputs.index if times is None and inputs.times is not None else times
    lengths = [len(given) for given in (times, covariates) if given is not None]
    count = min(lengths, default=default) if options[flag] is None else options[flag]
    if not 1 <= count <= min(lengths, default=count):
        raise ValueError(f"--{flag} must be at least 1, and no more than --times and --inputs provide; got {count}")
    return count, None if times is None else times[:count], None if covariates is None else covariates[:count]


def simulate(options: Options) -> None:
    from .loading import load_model

    if options["out"] and options["states"] and Path(options["out"]).resolve() == Path(options["states"]).resolve():
        raise ValueError(f"--out and --states both name {options['out']}; give each its own file")
    for name in ("out", "states"):
        if options[name] is not None and Path(options[name]).exists() and not options["overwrite"]:
            raise ValueError(f"{options[name]} exists; pass --overwrite, or choose another --{name}")
    model, _ = load_model(options["model"], options["model_args"])
    count, times, covariates = schedule(options, "steps", STEPS, given_inputs(options).get(""))
    drawn = model.simulate(
        count, parameters=options["parameters"], times=times, covariates=covariates, seed=options["seed"]
    )
    if not drawn.observations.isfinite().all():
        raise ValueError("the simulated series is not finite; choose other --parameters or another --seed")
    for name, value in drawn.parameters.items():
        say(f"{name} = {value.tolist()}")
    text = series_to_csv(as_series(drawn.observations, times=times, covariates=covariates))
    if options["out"] is None:
        sys.stdout.write(text)
    else:
        _write(Path(options["out"]), text)
    if options["states"] is not None:
        states = pd.DataFrame(drawn.states.numpy()).set_axis(list(drawn.state_names), axis=1)
        _write(Path(options["states"]), frame_to_csv(states.reset_index(names="t")))


def _write(path: Path, text: str) -> None:
    write(path, text, parents=True)
