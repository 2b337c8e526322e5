"""From a run folder to its posterior, for `forecast` and `plot`."""

from pathlib import Path

from ..learning.devices import choose_device
from ..learning.run import reopen
from ..limits import check_size
from ..models.devices import with_cpu_fallback
from ..results.panel import PanelPosterior
from ..results.posterior import Posterior
from ..runs.checkpoint.record import Record
from ..runs.folder import WEIGHTS, RunFolder
from ..runs.recorder import read_run, stored_device
from ..suggestions import refuse_unknown
from .console import say
from .flags import Options
from .loading import load_model
from .weights import kept_weights


def open_posterior(options: Options) -> Posterior:
    """As `fit` returned it, or the online one of a run that has not ended."""
    path = Path(options["run"])
    first = choose_device(options["device"], stored_device(RunFolder(path)))
    saved = read_run(path, first)
    if options.get("horizon"):
        _check_horizon(options, saved.record)
    if options["model"] is None:
        raise ValueError(f"{options['run']} does not name its model, as it was made from Python; pass --model")
    model, _ = load_model(options["model"], options["model_args"], kept_weights(options["weights"], path / WEIGHTS))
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


def _check_horizon(options: Options, record: Record) -> None:
    """Refuse what the record alone shows to be too large, since opening a run may filter its data again."""
    identity, default = record.facts.identity, 1 if record.panel else record.facts.options["samples"]
    sizes = {"--horizon": options["horizon"], "--samples": options["samples"] or default}
    check_size(sizes, identity.states.shape[-1] + identity.y.shape[-1])


def chosen_series(posterior: Posterior, options: Options) -> dict[str, Posterior]:
    """The series of a pooled run that `--series` names."""
    if not options["series"]:
        return {}
    if not isinstance(posterior, PanelPosterior):
        raise ValueError(f"--series chooses among the series of a pooled run, and {options['run']} has only one")
    refuse_unknown(options["series"], posterior.series, "series")
    return {name: posterior[name] for name in options["series"]}
