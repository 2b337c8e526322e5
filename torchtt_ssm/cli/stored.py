"""The commands that read a run folder: `forecast` and `plot`."""

import sys
from pathlib import Path

import torch

from ..data.writing import frame_to_csv
from ..learning.devices import choose_device, choose_dtype, threads
from ..learning.run import Run, Setup, make_settings
from ..results import tables
from ..results.posterior import Posterior
from ..runs import outputs
from ..runs.checkpoint import Checkpoint
from ..runs.folder import CHECKPOINT, FORECAST, PLOTS, RunFolder
from ..runs.saved import CODEC, Saved
from ..runs.storage import RunError, write
from .failures import say
from .flags import Options
from .loading import load_model
from .series import schedule

HORIZON = 10


def _posterior(options: Options) -> Posterior:
    """As `fit` returned it, or the online one of a run that has not ended."""
    folder, device = RunFolder(Path(options["run"])), choose_device(options["device"])
    checkpoint = Checkpoint(folder.path / CHECKPOINT, CODEC)
    if not (folder.holds_run and checkpoint.exists):
        raise RunError(f"{options['run']} holds no saved run; give a folder that fit has written")
    if options["model"] is None:
        raise ValueError(f"{options['run']} does not name its model, as it was made from Python; pass --model")
    saved: Saved = checkpoint.load(device)
    settings = dict(saved.options)
    seed, like = settings.pop("seed"), torch.empty(0, dtype=choose_dtype(settings.pop("dtype")), device=device)
    model, _ = load_model(options["model"], options["model_args"])
    posterior = Run.restore(Setup(model, make_settings(settings), seed, like), saved).posterior(saved.refined)
    if not saved.finished:
        say(f"note: the run has not ended; this is from its last saved step, {posterior.t}")
    if not posterior.verdict.reliable:
        say(f"warning: the posterior is {posterior.verdict}")
    return posterior


def forecast(options: Options) -> None:
    with threads(options["threads"]):
        posterior = _posterior(options)
        horizon, times, covariates = schedule(options, "horizon", HORIZON, posterior._header)
        if covariates is None and (names := posterior._header.covariate_names):
            raise ValueError(f"the run has the covariates {list(names)}; give their future values by --inputs")
        ahead = posterior.forecast(
            horizon, options["samples"], times=times, covariates=covariates, seed=options["seed"]
        )
        text = frame_to_csv(tables.with_index(posterior, posterior.to_pandas(ahead)))
        write(Path(options["run"], FORECAST), text)
        outputs.write_plots(Path(options["run"], PLOTS), posterior, {"forecast": ahead})
    sys.stdout.write(text)


def plot(options: Options) -> None:
    folder = Path(options["out"] or Path(options["run"], PLOTS))
    with threads(options["threads"]):
        posterior = _posterior(options)
        names = list(outputs.write_plots(folder, posterior))
        if posterior._problem.settings.algorithm != "basic" and not posterior._header.covariate_names:
            names += outputs.write_plots(folder, posterior, {"forecast": posterior.forecast(HORIZON)})
    print(*(folder / f"{name}.png" for name in names), sep="\n")
