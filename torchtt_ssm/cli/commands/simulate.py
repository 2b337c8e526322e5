"""The command `simulate`."""

from pathlib import Path

import pandas as pd

from ...data.series import as_series
from ...data.writing import frame_to_csv, series_to_csv
from ...models.calling.bound import checked_values
from ...runs.storage import write
from ..console import say, show_csv
from ..flags import Options
from ..loading import load_model
from ..schedule import given_inputs, schedule

STEPS = 100


def simulate(options: Options) -> None:
    if options["out"] and options["states"] and Path(options["out"]).resolve() == Path(options["states"]).resolve():
        raise ValueError(f"--out and --states both name {options['out']}; give each its own file")
    for name in ("out", "states"):
        if options[name] is not None and Path(options[name]).exists() and not options["overwrite"]:
            raise ValueError(f"{options[name]} exists; pass --overwrite, or choose another --{name}")
    model, _ = load_model(options["model"], options["model_args"], options["weights"])
    values = (checked_values(model, options.get("fix") or None) or {}) | options["parameters"]
    count, times, covariates = schedule(options, "steps", STEPS, given_inputs(options).get(""))
    drawn = model.simulate(count, parameters=values, times=times, covariates=covariates, seed=options["seed"])
    if not drawn.observations.isfinite().all():
        raise ValueError("the simulated series is not finite; choose other --parameters or another --seed")
    for name, value in drawn.parameters.items():
        say(f"{name} = {value.tolist()}")
    text = series_to_csv(as_series(drawn.observations, times=times, covariates=covariates))
    if options["out"] is None:
        show_csv(text)
    else:
        write(Path(options["out"]), text, parents=True)
    if options["states"] is not None:
        states = pd.DataFrame(drawn.states.numpy()).set_axis(list(drawn.state_names), axis=1)
        write(Path(options["states"]), frame_to_csv(states.reset_index(names="t")), parents=True)
