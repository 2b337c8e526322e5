"""The commands that read a run folder: `forecast` and `plot`."""

import sys
from collections.abc import Sequence
from pathlib import Path

from ..data.panel import naming
from ..data.series import Series
from ..inference.forecast import Forecast
from ..learning.devices import choose_device, threads
from ..learning.run import reopen
from ..models.devices import with_cpu_fallback
from ..results.panel import PanelPosterior
from ..results.posterior import Posterior
from ..runs import outputs
from ..runs.folder import PLOTS, SERIES, RunFolder
from ..runs.recorder import read_run, stored_device
from ..suggestions import refuse_unknown
from .failures import say
from .flags import Options
from .forecasting import stored_reading, write_forecast
from .jobs import folder_name
from .loading import load_model
from .series import given_inputs, schedule

HORIZON = 10


def _posterior(options: Options) -> Posterior:
    """As `fit` returned it, or the online one of a run that has not ended."""
    path = Path(options["run"])
    first = choose_device(options["device"], stored_device(RunFolder(path)))
    saved = read_run(path, first)
    if options["model"] is None:
        raise ValueError(f"{options['run']} does not name its model, as it was made from Python; pass --model")
    model, _ = load_model(options["model"], options["model_args"])
    if saved.engine is None and saved.record.panel:
        say("note: the checkpoint holds no filters for this panel, so its data are filtered again")
    elif saved.engine is None:
        say("note: another version stored this run, so its data are filtered again; fit --resume saves the outcome")
    posterior = with_cpu_fallback(
        lambda device: reopen(model, saved if device == first else read_run(path, device), device),
        first,
        allowed=options["device"] == "auto",
    )
    if not saved.record.facts.finished:
        say(f"note: the run has not ended; this is from its last saved step, {posterior.t}")
    if not posterior.verdict.reliable:
        say(f"warning: the posterior is {posterior.verdict}")
    return posterior


def _chosen(posterior: Posterior, options: Options) -> dict[str, Posterior]:
    """The series of a pooled run that `--series` names."""
    if not options["series"]:
        return {}
    if not isinstance(posterior, PanelPosterior):
        raise ValueError(f"--series chooses among the series of a pooled run, and {options['run']} has only one")
    refuse_unknown(options["series"], posterior.series, "series")
    return {name: posterior[name] for name in options["series"]}


def _forecast(options: Options, posterior: Posterior, inputs: Series | None, count: int | None) -> Forecast:
    horizon, times, covariates = schedule(options, "horizon", HORIZON, inputs)
    if covariates is None and (names := posterior.findings.header.covariate_names):
        raise ValueError(f"the run has the covariates {list(names)}; give their future values by --inputs")
    return posterior.forecast(horizon, count, times=times, covariates=covariates, seed=options["seed"])


def _forecasts(options: Options, posterior: PanelPosterior, chosen: dict[str, Posterior]) -> dict[str, Forecast]:
    """`--inputs` serves all series, or is in long format with the run's `--by` or a column named series."""
    by = stored_reading(Path(options["run"]))[1].label_columns
    by = by if by and all(isinstance(key, str) for key in by) else ("series",)
    inputs, found = given_inputs(options, posterior.findings.header, by), {}
    count = posterior.estimate.problem.path_count(posterior.t) if options["samples"] is None else options["samples"]
    for name in chosen or posterior.series:
        if inputs and name not in inputs and "" not in inputs:
            raise ValueError(f"{options['inputs']} has no rows for series {name!r}; add them, or choose by --series")
        with naming(name):
            found[name] = _forecast(options, posterior[name], inputs.get(name, inputs.get("")), count)
    return found


def forecast(options: Options) -> None:
    with threads(options["threads"]):
        posterior = _posterior(options)
        chosen = _chosen(posterior, options)
        ahead: Forecast | dict[str, Forecast]
        if isinstance(posterior, PanelPosterior):
            ahead = _forecasts(options, posterior, chosen)
        else:
            inputs = given_inputs(options, posterior.findings.header).get("")
            ahead = _forecast(options, posterior, inputs, options["samples"])
        outlook = write_forecast(Path(options["run"]), posterior, ahead, options["units"])
    sys.stdout.write(f"{outlook.readable}\n" if sys.stdout.isatty() else outlook.csv)


def _plots(folder: Path, posterior: Posterior, kinds: Sequence[str] = ()) -> list[Path]:
    names = list(outputs.write_plots(folder, posterior, {kind: kind for kind in kinds}))
    found = posterior.findings
    if found.has_sampler and not found.header.covariate_names:
        names += outputs.write_plots(folder, posterior, {"forecast": posterior.forecast(HORIZON)})
    return [folder / f"{name}.png" for name in names]


def plot(options: Options) -> None:
    folder, taken = Path(options["out"] or Path(options["run"], PLOTS)), set[str]()
    with threads(options["threads"]):
        posterior = _posterior(options)
        chosen = _chosen(posterior, options)
        files = [] if chosen else _plots(folder, posterior)
        for name, own in chosen.items():
            files += _plots(folder / SERIES / folder_name(name, taken), own, ("observations", "states"))
    print(*files, sep="\n")
