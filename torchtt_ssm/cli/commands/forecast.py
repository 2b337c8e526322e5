"""The command `forecast`."""

import sys
from pathlib import Path

from ...data.panel import naming
from ...data.series import Series
from ...inference.forecast import Forecast
from ...learning.devices import threads
from ...results.panel import PanelPosterior
from ...results.posterior import Posterior
from ..console import show, show_csv
from ..flags import Options
from ..forecasting import HORIZON, check_forecast, stored_reading, write_forecast
from ..opening import chosen_series, open_posterior
from ..schedule import given_inputs, schedule


def _forecast(
    options: Options, posterior: Posterior, inputs: Series | None, count: int | None, series: int = 1
) -> Forecast:
    """The forecast of one among that many `series`."""
    horizon, times, covariates = schedule(options, "horizon", HORIZON, inputs)
    check_forecast(posterior.estimate.problem, horizon, count, series)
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
            found[name] = _forecast(
                options, posterior[name], inputs.get(name, inputs.get("")), count, len(chosen or posterior.series)
            )
    return found


def forecast(options: Options) -> None:
    with threads(options["threads"]):
        posterior = open_posterior(options)
        chosen = chosen_series(posterior, options)
        ahead: Forecast | dict[str, Forecast]
        if isinstance(posterior, PanelPosterior):
            ahead = _forecasts(options, posterior, chosen)
        else:
            inputs = given_inputs(options, posterior.findings.header).get("")
            ahead = _forecast(options, posterior, inputs, options["samples"])
        outlook = write_forecast(Path(options["run"]), posterior, ahead, options["units"])
    if sys.stdout.isatty():
        show(outlook.readable)
    else:
        show_csv(outlook.csv)
