"""The commands that read a run folder: `forecast` and `plot`."""

import sys
from pathlib import Path

from ..learning.devices import choose_device, threads
from ..learning.run import reopen
from ..results.posterior import Posterior, findings_of
from ..runs import outputs
from ..runs.folder import PLOTS
from ..runs.recorder import read_run
from .failures import say
from .flags import Options
from .forecasting import write_forecast
from .loading import load_model
from .series import schedule

HORIZON = 10


def _posterior(options: Options) -> Posterior:
    """As `fit` returned it, or the online one of a run that has not ended."""
    device = choose_device(options["device"])
    saved = read_run(Path(options["run"]), device)
    if options["model"] is None:
        raise ValueError(f"{options['run']} does not name its model, as it was made from Python; pass --model")
    model, _ = load_model(options["model"], options["model_args"])
    if saved.engine is None:
        say("note: another version stored this run, so its data are filtered again; fit --resume saves the outcome")
    posterior = reopen(model, saved, device)
    if not saved.record.facts.finished:
        say(f"note: the run has not ended; this is from its last saved step, {posterior.t}")
    if not posterior.verdict.reliable:
        say(f"warning: the posterior is {posterior.verdict}")
    return posterior


def forecast(options: Options) -> None:
    with threads(options["threads"]):
        posterior = _posterior(options)
        header = findings_of(posterior).header
        horizon, times, covariates = schedule(options, "horizon", HORIZON, header)
        if covariates is None and (names := header.covariate_names):
            raise ValueError(f"the run has the covariates {list(names)}; give their future values by --inputs")
        ahead = posterior.forecast(
            horizon, options["samples"], times=times, covariates=covariates, seed=options["seed"]
        )
        outlook = write_forecast(Path(options["run"]), posterior, ahead, options["units"])
    sys.stdout.write(f"{outlook.readable}\n" if sys.stdout.isatty() else outlook.csv)


def plot(options: Options) -> None:
    folder = Path(options["out"] or Path(options["run"], PLOTS))
    with threads(options["threads"]):
        posterior = _posterior(options)
        names = list(outputs.write_plots(folder, posterior))
        found = findings_of(posterior)
        if found.has_sampler and not found.header.covariate_names:
            names += outputs.write_plots(folder, posterior, {"forecast": posterior.forecast(HORIZON)})
    print(*(folder / f"{name}.png" for name in names), sep="\n")
