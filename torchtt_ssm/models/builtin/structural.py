"""Harvey's structural model: a level, a slope, seasons and the effects of covariates."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist

from ..base import StateSpaceModel
from ..contract import Entries, ModelError, Parameters, Prior, States, Step
from .sizes import check_states

FAMILIES = ("gaussian", "student", "poisson", "negative_binomial")
LONGEST_DUMMY = 60  # a longer season has too many states, and is smooth enough for a few harmonics
HARMONICS = 6
EFFECT_SDS = 300.0  # one-step sds for a unit of a covariate: vague unless it moves by less than about 0.01


class Structural(StateSpaceModel):
    """y_t has the mean, or for counts the log mean, level_t + season_t + effect . covariates_t.

    level_t = level_{t-1} + slope_{t-1} + noise, and the slope is a random walk. A season's effects sum to noise over
    its period, or it is a sum of drifting harmonics. A row that repeats the last time stamp takes no step.

    The priors hold no unit: `level_sd` may be of any order of magnitude, and every other scale is a multiple of it.
    `log_*_size` are the log sds of the first level and of a season's first effects.

    Args:
        slope: Whether the level has one.
        period: The steps in a season, or a list of them. They need not be whole; 0 is no season.
        harmonics: How many make up a season. 0 gives each step of a whole period up to 60 its own effect, and any
            other period 6 harmonics.
        covariates: How many there are.
        effect_sd: The prior's sd of a covariate's coefficient. 0 is 300 times `level_sd` plus `noise`, or 1 for counts.
        family: gaussian, student, poisson or negative_binomial.
        scale: The prior's median of `level_sd`, unless y is a count.
        doubt: The prior's sd of its logarithm.
    """

    auxiliary_states = ("*_lags", "*_waves")
    per_covariate = ("effect",)

    def __init__(
        self,
        slope: bool = False,
        period: float | Sequence[float] = 0,
        harmonics: int = 0,
        covariates: int = 0,
        effect_sd: float = 0.0,
        family: str = "gaussian",
        scale: float = 1.0,
        doubt: float = 7.0,
    ) -> None:
        super().__init__()
        periods = [float(steps) for steps in (period if isinstance(period, Sequence) else [period]) if steps]
        if family not in FAMILIES:
            raise ValueError(f"family must be one of {list(FAMILIES)}, got {family!r}")
        if not all(2 <= steps < math.inf for steps in periods) or len(set(periods)) < len(periods):
            raise ValueError(f"period must be at least 2 steps, or a list of different such periods, got {period}")
        if not all(type(count) is int and count >= 0 for count in (harmonics, covariates)):
            raise ValueError(f"harmonics and covariates must be counts, got {harmonics!r} and {covariates!r}")
        if not (scale > 0 and doubt > 0 and effect_sd >= 0):
            raise ValueError(f"scale, doubt and effect_sd must be positive, got {scale}, {doubt} and {effect_sd}")
        self.slope, self.periods, self.harmonics, self.covariates = slope, periods, harmonics, covariates
        self.effect_sd, self.family, self.scale, self.doubt = effect_sd, family, scale, doubt
        self._seasons = {"season" if len(periods) == 1 else f"season_{steps:g}": steps for steps in periods}

    def _waves(self, period: float) -> int:
        dummy = not self.harmonics and period.is_integer() and period <= LONGEST_DUMMY
        return 0 if dummy else min(self.harmonics or HARMONICS, int(period / 2))

    def prior(self) -> Prior:
        counts = self.family in FAMILIES[2:]
        seasons = sum(2 * waves + 1 if (waves := self._waves(steps)) else int(steps) - 1 for steps in self.periods)
        sizes = {"period": self.periods, "harmonics": self.harmonics, "covariates": self.covariates}
        check_states(1 + bool(self.slope) + seasons + self.covariates, **sizes)

        def multiple(median: float, doubt: float, of_counts: float = 1.0, law: Any = dist.LogNormal) -> Any:
            """A log rate has a scale of its own."""
            if counts:
                return law(math.log(of_counts), doubt / 2)
            return lambda p: law((median * p.level_sd).log(), doubt)

        first = (math.log(0.05), 1.25) if counts else (math.log(self.scale), self.doubt)
        prior: dict[str, Any] = {"level_sd": dist.LogNormal(*first)}
        if not counts:
            prior |= {"noise": multiple(1.0, 2.0), "log_level_size": multiple(30.0, 4.0, law=dist.Normal)}
        if self.slope:
            prior["slope_sd"] = multiple(0.03, 2.0, 0.002)
        for name in self._seasons:
            prior[f"{name}_sd"] = multiple(0.1, 2.0, 0.01)
            prior[f"log_{name}_size"] = multiple(3.0, 2.0, 0.3, dist.Normal)
        if self.family == "student":
            prior["df"] = dist.TransformedDistribution(dist.Gamma(2.0, 0.1), dist.AffineTransform(2.0, 1.0))
        if self.family == "negative_binomial":
            prior["dispersion"] = dist.LogNormal(math.log(20.0), 2.0)
        return prior

    def initial(self, p: Parameters) -> Entries:
        counts = self.family in FAMILIES[2:]
        state: dict[str, Any] = {"level": dist.Normal(3.0, 5.0) if counts else dist.Normal(0.0, p.log_level_size.exp())}
        if self.slope:
            state["slope"] = dist.Normal(0.0, 0.05 if counts else p.level_sd + p.noise + 10 * p.slope_sd)
        for name, period in self._seasons.items():
            size, waves = p[f"log_{name}_size"].exp(), self._waves(period)
            if waves:
                state[f"{name}_waves"] = dist.Normal(torch.zeros(2 * waves), size / waves**0.5)
                state[name] = _sum_of(f"{name}_waves", waves)
            else:
                state[name] = dist.Normal(0.0, size)
                state |= {f"{name}_lags": dist.Normal(torch.zeros(int(period) - 2), size)} if period > 2 else {}
        if self.covariates:
            sd = self.effect_sd or (1.0 if counts else EFFECT_SDS * (p.level_sd + p.noise))
            state["effect"] = dist.Normal(torch.zeros(self.covariates), sd)
        return state

    def transition(self, x: States, p: Parameters, step: Step) -> Entries:
        if step.dt <= 0:
            return dict(vars(x))
        state: dict[str, Any] = {"level": dist.Normal(x.level + x.slope if self.slope else x.level, p.level_sd)}
        if self.slope:
            state["slope"] = dist.Normal(x.slope, p.slope_sd)
        for name, period in self._seasons.items():
            sd, waves = p[f"{name}_sd"], self._waves(period)
            if waves:
                angle = torch.arange(1, waves + 1) * (2 * math.pi / period)
                (a, b), cos, sin = x[f"{name}_waves"].chunk(2, 1), angle.cos(), angle.sin()
                state[f"{name}_waves"] = dist.Normal(torch.cat([cos * a + sin * b, cos * b - sin * a], 1), sd)
                state[name] = _sum_of(f"{name}_waves", waves)
            elif period > 2:
                earlier = torch.cat([x[name], x[f"{name}_lags"]], 1)
                state |= {name: dist.Normal(-earlier.sum(1, keepdim=True), sd), f"{name}_lags": earlier[:, :-1]}
            else:
                state[name] = dist.Normal(-x[name], sd)
        return state | ({"effect": x.effect} if self.covariates else {})

    def observation(self, x: States, p: Parameters, step: Step) -> dist.Distribution:
        given = 0 if step.covariates is None else step.covariates.shape[-1]
        if given != self.covariates:
            raise ModelError(f"the data have {given} covariates, so set the model's: --model_args.covariates {given}")
        mean = sum((x[name] for name in self._seasons), x.level)
        if step.covariates is not None:
            mean = mean + (x.effect * step.covariates).sum(1, keepdim=True)
        if self.family == "poisson":
            return dist.Poisson(mean.exp())
        if self.family == "negative_binomial":
            return dist.NegativeBinomial(p.dispersion, logits=mean - p.dispersion.log())
        return dist.StudentT(p.df, mean, p.noise) if self.family == "student" else dist.Normal(mean, p.noise)


def _sum_of(name: str, count: int) -> Any:
    def entry(new: States) -> Tensor:
        return new[name][:, :count].sum(1, keepdim=True)

    return entry
