"""A posterior for ArviZ."""

from typing import TYPE_CHECKING, Any

import torch

from ..transport.weights import systematic
from . import tables

if TYPE_CHECKING:
    from .posterior import Posterior


def to_arviz(posterior: "Posterior") -> Any:
    """ArviZ knows no weights, so the paths are resampled, to as many draws as they are worth."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ; install this package with its extra [arviz]") from error
    paths, model = posterior.paths, posterior._problem.model
    with posterior._query("arviz"):
        count = max(round(paths.ess * len(paths.theta)), 1)
        chosen = systematic(paths.weights, count)[torch.randperm(count, device=model.device)]
    p, states = model.parameters.view(paths.theta[chosen]), "x"
    draws = {name: p[name].squeeze(1) for name in model.parameters.sizes}
    while states in draws:
        states += "_"
    draws[states] = paths.states[chosen, 1:]
    observed = tables.observations(posterior)
    time: Any = observed.index.rename("time")
    if getattr(time, "tz", None) is not None:  # netCDF cannot store a time zone
        time = time.tz_convert(None)
    return arviz.from_dict(
        posterior={name: values[None].cpu().numpy() for name, values in draws.items()},
        observed_data={"observations": observed.to_numpy()},
        coords={"time": time, "state": tables.state_names(posterior), "column": list(observed)},
        dims={states: ["time", "state"], "observations": ["time", "column"]},
        posterior_attrs={
            "path_ess": paths.ess,
            "log_evidence": paths.log_evidence,
            "reliable": int(posterior.verdict.reliable),
        },
    )
