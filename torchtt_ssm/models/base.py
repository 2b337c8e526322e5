"""What a user writes: a module whose methods return laws."""

from collections.abc import Mapping
from typing import Any

from ..limits import check_size
from .contract import Model
from .simulation import Simulation, simulate


class StateSpaceModel(Model):
    """theta ~ prior, x_0 ~ initial, x_t ~ transition(x_{t-1}), y_t ~ observation(x_t), for t = 1..T.

    States `x` have shape (N, m). A law's draws must have shape (N, m) for states and (N, n) for observations, or
    lack the N when they are the same for all rows. A law needs `log_prob` and `sample` and nothing else.

    `initial` and `transition` may return a dictionary of entries, and `x` is then a `States`. `observation` may return
    a tensor, which is observed exactly.
    """

    def simulate(
        self,
        steps: int,
        *,
        parameters: Mapping[str, Any] | None = None,
        times: Any = None,
        covariates: Any = None,
        seed: int = 0,
    ) -> Simulation:
        """One series, in float64 on the CPU. Parameters that are not given are drawn from the prior.

        `times` and `covariates` take the forms that `fit` takes.
        """
        check_size({"steps": steps})
        if times is not None or covariates is not None:
            from ..data.series import as_series  # It loads pandas, which a model does not otherwise need.

            plan = as_series([0.0] * steps, times=times, covariates=covariates)
            times, covariates = plan.times, plan.covariates
        return simulate(self, steps, parameters or {}, times, covariates, seed)
