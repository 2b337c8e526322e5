"""Paths for ArviZ."""

from collections.abc import Mapping
from typing import Any

import torch

from ..inference.paths import Paths
from ..transport.weights import systematic
from .findings import Findings


def to_arviz(found: Findings, paths: Paths, sizes: Mapping[str, int], reliable: bool) -> Any:
    """ArviZ knows no weights, so the paths are resampled, to as many draws as they are worth.

    `sizes` has the number of columns of theta that each parameter takes.
    """
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ; install this package with its extra [arviz]") from error
    count = max(round(paths.ess * len(paths.theta)), 1)
    chosen = systematic(paths.weights, count)[torch.randperm(count, device=paths.theta.device)]
    columns, states = paths.theta[chosen].split(list(sizes.values()), 1) if sizes else (), "x"
    draws = {name: values.squeeze(1) for name, values in zip(sizes, columns, strict=True)}
    while states in draws:
        states += "_"
    draws[states] = paths.states[chosen, 1:]
    time: Any = found.index.rename("time")
    if getattr(time, "tz", None) is not None:  # netCDF cannot store a time zone
        time = time.tz_convert(None)
    return arviz.from_dict(
        posterior={name: values[None].cpu().numpy() for name, values in draws.items()},
        observed_data={"observations": found.observations.copy()},
        coords={"time": time, "state": list(found.state_names), "column": found.observed_names},
        dims={states: ["time", "state"], "observations": ["time", "column"]},
        posterior_attrs={"path_ess": paths.ess, "log_evidence": paths.log_evidence, "reliable": int(reliable)},
    )
