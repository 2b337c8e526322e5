"""What a user writes: a module whose methods return laws."""

from collections.abc import Mapping, Sequence
from typing import Any

from .contract import Model
from .plans import Plan
from .simulation import Simulation, simulate


class StateSpaceModel(Model):
    """theta ~ prior, x_0 ~ initial, x_t ~ transition(x_{t-1}), y_t ~ observation(x_t), for t = 1..T.

    States `x` have shape (N, m). A law's draws must have shape (N, m) for states and (N, n) for observations, or
    lack the N when they are the same for all rows. A law needs `log_prob` and `sample` and nothing else.

    `initial` and `transition` may return a dictionary of entries, and `x` is then a `States`. `observation` may return
    a tensor, which is observed exactly.

    Attributes:
        auxiliary_states: Entries of the state that plots and TensorBoard leave out, such as lags. `*` is a wildcard.
        per_covariate: Entries or parameters with a coordinate for each covariate, whose names they then carry in plots.
    """

    auxiliary_states: Sequence[str] = ()
    per_covariate: Sequence[str] = ()

    def simulate(
        self,
        steps: int,
        *,
        series: int | None = None,
        parameters: Mapping[str, Any] | None = None,
        times: Any = None,
        covariates: Any = None,
        seed: int = 0,
    ) -> Simulation:
        """One series, or many in one pass, in float64 on the CPU.

        Args:
            steps: The length T of a series.
            series: How many to draw, B. Each result then has a first axis for them. By default B is the length of
                `times` or `covariates` that have such an axis, and otherwise there is one series without it.
            parameters: Values by name, which all series share, or one for each series, as (B,) or (B, k). The others
                are drawn from the prior, for each series anew.
            times: What `fit` takes, for all series; or (B, T) or (B, T, 1).
            covariates: What `fit` takes, for all series; or (B, T, c).
            seed: It fixes all draws.
        """
        return simulate(self, Plan.of(steps, series, times, covariates), parameters or {}, seed)
