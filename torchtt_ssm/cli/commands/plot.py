"""The command `plot`."""

from collections.abc import Sequence
from pathlib import Path

from ...learning.devices import threads
from ...results.posterior import Posterior
from ...runs import outputs
from ...runs.folder import PLOTS, SERIES
from ...runs.storage import inside
from ..console import show
from ..flags import Options
from ..forecasting import HORIZON
from ..jobs import folder_name
from ..opening import chosen_series, open_posterior


def _plots(folder: Path, posterior: Posterior, kinds: Sequence[str] = ()) -> list[Path]:
    names = list(outputs.write_plots(folder, posterior, {kind: kind for kind in kinds}))
    found = posterior.findings
    if found.has_sampler and not found.header.covariate_names:
        names += outputs.write_plots(folder, posterior, {"forecast": posterior.forecast(HORIZON)})
    return [folder / f"{name}.png" for name in names]


def plot(options: Options) -> None:
    folder, taken = Path(options["out"] or inside(Path(options["run"]), PLOTS)), set[str]()
    with threads(options["threads"]):
        posterior = open_posterior(options)
        chosen = chosen_series(posterior, options)
        files = [] if chosen else _plots(folder, posterior)
        for name, own in chosen.items():
            files += _plots(inside(folder, SERIES, folder_name(name, taken)), own, ("observations", "states"))
    show(*files)
