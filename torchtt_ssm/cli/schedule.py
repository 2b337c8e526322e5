"""From `--times` and `--inputs` to the steps that `simulate` and `forecast` draw."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from ..data.header import Header
from ..data.reading import DataOptions, read_inputs
from ..data.series import Series
from .console import say_notes
from .flags import Options, pick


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
