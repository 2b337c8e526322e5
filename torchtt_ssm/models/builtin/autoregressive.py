"""Autoregressions that are stationary by construction: ARMA, and Hamilton's switching model."""

import copy
import math
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist

from ..base import StateSpaceModel
from ..contract import Entries, ModelError, Parameters, Prior, States, Step
from ..simulation import Simulation
from .sizes import check_parameters

SWITCHES = ("mean", "variance", "both")
PRIOR_SCALES = 10.0  # the width of the priors of `mean` and `sd`, in units of `scale`


def coefficients(partials: Tensor) -> Tensor:
    """The stationary autoregression (N, p) with these partial autocorrelations, by Durbin and Levinson's recursion."""
    return torch.cat(_columns(partials), 1)


def _columns(partials: Tensor) -> list[Tensor]:
    """Those of `coefficients`, each (N, 1). Arithmetic along a short last axis takes several times as long."""
    found: list[Tensor] = []
    for partial in partials.split(1, 1):
        found = [*(torch.addcmul(a, partial, b, value=-1) for a, b in zip(found, found[::-1], strict=True)), partial]
    return found


def stationary_root(partials: Tensor) -> Tensor:
    """The Cholesky factor (N, p, p) of the covariance of p values in a row, for shocks of unit variance."""
    sds = (1 - partials.square()).rsqrt().flip(1).cumprod(1).flip(1)
    lines = list(torch.diag_embed(sds).unbind(1))
    for k in range(1, len(lines)):
        lines[k] = lines[k] + (coefficients(partials[:, :k]).flip(1)[..., None] * torch.stack(lines[:k], 1)).sum(1)
    return torch.stack(lines, 1)


def _require_counts(**counts: int) -> None:
    for name, count in counts.items():
        if type(count) is not int or count < 0:
            raise ValueError(f"{name} must be a whole number from 0, got {count!r}")


class ARMA(StateSpaceModel):
    """y_t - mean = sum_j ar_j (y_{t-j} - mean) + e_t + sum_j ma_j e_{t-j}, with e_t of sd sigma.

    The parameters are partial autocorrelations, so it is invertible and stationary, from its start on. The states
    `ar`, `ma` and `mean` are constant. y_t - mean is the moving average of the autoregression `latent`.

    Args:
        p: The order of the autoregression.
        q: The order of the moving average.
        mean: Whether y has one. Its prior's log sd is the parameter `log_mean_size`.
        scale: The prior's median of sigma.
        doubt: The prior's sd of its logarithm. The default serves data in any unit.
    """

    auxiliary_states = ("lags",)

    def __init__(self, p: int = 1, q: int = 1, mean: bool = True, scale: float = 1.0, doubt: float = 7.0) -> None:
        super().__init__()
        _require_counts(p=p, q=q)
        if not (scale > 0 and doubt > 0):
            raise ValueError(f"scale and doubt must be positive, got {scale} and {doubt}")
        self.p, self.q, self.mean, self.scale, self.doubt = p, q, mean, scale, doubt
        self._lags = max(p - 1, q)

    def prior(self) -> Prior:
        check_parameters(self.p + self.q + 1 + bool(self.mean), p=self.p, q=self.q)
        orders = {"ar_partial": self.p, "ma_partial": self.q}
        prior: dict[str, Any] = {name: dist.Uniform(-torch.ones(n), 1.0) for name, n in orders.items() if n}
        prior["sigma"] = dist.LogNormal(math.log(self.scale), self.doubt)
        return prior | ({"log_mean_size": lambda p: dist.Normal((10 * p.sigma).log(), 4.0)} if self.mean else {})

    def _coefficients(self, p: Parameters) -> dict[str, Tensor]:
        ar = {"ar": coefficients(p.ar_partial)} if self.p else {}
        return ar | ({"ma": -coefficients(-p.ma_partial)} if self.q else {})

    def initial(self, p: Parameters) -> Entries:
        padding = p.sigma.new_zeros(len(p.sigma), self._lags + 1 - self.p)
        root = p.sigma[..., None] * stationary_root(torch.cat([p.ar_partial, padding], 1) if self.p else padding)
        state: dict[str, Any] = {"mean": dist.Normal(0.0, p.log_mean_size.exp())} if self.mean else {}
        state |= self._coefficients(p) | {"latent": dist.Normal(0.0, root[:, 0, :1])}
        if self._lags:
            slope, rest = root[:, 1:, 0] / root[:, 0, :1], root[:, 1:, 1:]
            state["lags"] = lambda new: dist.MultivariateNormal(slope * new.latent, scale_tril=rest)
        return state

    def transition(self, x: States, p: Parameters, step: Step) -> Entries:
        past = torch.cat([x.latent, x.lags], 1) if self._lags else x.latent
        state: dict[str, Any] = self._coefficients(p) | ({"mean": x.mean} if self.mean else {})
        expected = (state["ar"] * past[:, : self.p]).sum(1, keepdim=True) if self.p else 0.0
        return state | {"latent": dist.Normal(expected, p.sigma)} | ({"lags": past[:, :-1]} if self._lags else {})

    def observation(self, x: States, p: Parameters, step: Step) -> Tensor:
        value = x.latent + x.mean if self.mean else x.latent
        if self.q:
            value = value - (coefficients(-p.ma_partial) * x.lags[:, : self.q]).sum(1, keepdim=True)
        return value


class Switching(StateSpaceModel):
    """y_t = m_t + sum_j ar_j (y_{t-j} - m_{t-j}) + s_t e_t, where a Markov chain of regimes sets m_t and s_t.

    Regime 0 has the mean `mean` and the sd `sd`. Each later regime adds `gap` times `sd` to the mean, and `rise` to the
    log sd. Regimes are ordered by their sd if that switches, and else by their mean. The chain starts stationary, keeps
    its regime with the probability `stay`, and from regime i leaves for the others by the shares `exits_i`. A lag that
    is missing, or lies before the series, counts as its mean.

    Args:
        regimes: How many there are.
        order: Of the autoregression, whose parameters are its partial autocorrelations.
        switch: mean, variance or both.
        location: The prior's centre of `mean`.
        scale: The rough size of y - location. Data 30 times beyond it are refused; smaller data are served.
    """

    auxiliary_states = ("past_*",)
    _checks_units = True

    def __init__(
        self, regimes: int = 2, order: int = 0, switch: str = "both", location: float = 0.0, scale: float = 1.0
    ) -> None:
        super().__init__()
        _require_counts(regimes=regimes, order=order)
        if switch not in SWITCHES:
            raise ValueError(f"switch must be one of {list(SWITCHES)}, got {switch!r}")
        if regimes < 2 or not scale > 0:
            raise ValueError(f"regimes must be at least 2 and scale positive, got {regimes} and {scale}")
        self.regimes, self.order, self.switch, self.location, self.scale = regimes, order, switch, location, scale

    def prior(self) -> Prior:
        chain, steps = self.regimes * (self.regimes - 1), (self.regimes - 1) * (1 + (self.switch == "both"))
        check_parameters(2 + chain + steps + self.order, regimes=self.regimes, order=self.order)
        ones = torch.ones(self.regimes - 1)
        prior: dict[str, Any] = {
            "mean": dist.Normal(self.location, PRIOR_SCALES * self.scale),
            "sd": dist.HalfNormal(PRIOR_SCALES * self.scale),
            "stay": dist.Beta(torch.full((self.regimes,), 6.0), 1.0),
        }
        if self.switch != "variance":
            prior["gap"] = dist.Gamma(3 * ones, 1.5) if self.switch == "mean" else dist.Normal(0.0, 3 * ones)
        if self.switch != "mean":
            prior["rise"] = dist.HalfNormal(ones)
        if self.regimes > 2:
            prior |= {f"exits_{i}": dist.Dirichlet(ones) for i in range(self.regimes)}
        if self.order:  # away from a unit root, at which the regimes' means would not be identified
            shares = dist.Beta(torch.full((self.order,), 4.0), 4.0)
            prior["ar_partial"] = dist.TransformedDistribution(shares, dist.AffineTransform(-1.0, 2.0))
        return prior

    def simulate(self, steps: int, **options: Any) -> Simulation:
        """The model's own draws may lie as far out as data in a wrong unit do, and are not refused."""
        unchecked = copy.copy(self)
        unchecked._checks_units = False
        return super(Switching, unchecked).simulate(steps, **options)

    def _chain(self, p: Parameters) -> Tensor:
        """(N, from, to)."""
        lines = []
        for i, stay in enumerate(p.stay.split(1, 1)):
            exits = (1 - stay) * p[f"exits_{i}"] if self.regimes > 2 else 1 - stay
            lines.append(torch.cat([exits[:, :i], stay, exits[:, i:]], 1))
        return torch.stack(lines, 1)

    def _climbed(self, steps: Tensor, regime: Tensor) -> Tensor:
        """The sum of the first `regime` of `steps` (N, regimes - 1), in the shape of `regime`."""
        total = steps[:, :1] * regime.clamp_max(1)
        for k in range(1, self.regimes - 1):
            total = total + steps[:, k : k + 1] * (regime > k)
        return total

    def _mean(self, p: Parameters, regime: Tensor) -> Tensor:
        return p.mean if self.switch == "variance" else torch.addcmul(p.mean, p.sd, self._climbed(p.gap, regime))

    def initial(self, p: Parameters) -> Entries:
        balance = (torch.eye(self.regimes) - self._chain(p) + 1).mT
        stationary = torch.linalg.solve_ex(balance, torch.ones_like(p.stay)[..., None])[0].mT.clamp_min(0)
        state: dict[str, Any] = {"regime": dist.Categorical(stationary)}
        if self.order:
            state["past_y"] = torch.zeros(self.order)
            state["past_seen"] = torch.zeros(self.order)
        if self.order and self.switch != "variance":  # never read, as nothing was seen; it makes the lags discrete
            state["past_regime"] = dist.Categorical(torch.eye(self.regimes)[:1].expand(self.order, -1))
        return state

    def transition(self, x: States, p: Parameters, step: Step) -> Entries:
        line = self._chain(p).gather(1, x.regime.long()[..., None].expand(-1, 1, self.regimes))
        state: dict[str, Any] = {"regime": dist.Categorical(line)}
        if self.order:
            last = (torch.full((1,), math.nan) if step.previous is None else step.previous[..., :1]).expand_as(x.regime)
            newest = {"past_y": last.nan_to_num(0.0), "past_seen": ~last.isnan(), "past_regime": x.regime}
            state |= {name: torch.cat([newest[name], x[name][:, :-1]], 1) for name in newest if name in vars(x)}
        return state

    def observation(self, x: States, p: Parameters, step: Step) -> dist.Distribution:
        if self._checks_units and step.previous is not None:
            size = float((step.previous - self.location).abs().nan_to_num(0.0).min())
            if size > 3 * PRIOR_SCALES * self.scale:
                raise ModelError(
                    f"the data lie {size:.3g} from the location {self.location:g}, beyond the priors of scale "
                    f"{self.scale:g}; set --model_args.scale {size:.1g} or --model_args.location, or pass --standardize"
                )
        mean = self._mean(p, x.regime)
        for j, coefficient in enumerate(_columns(p.ar_partial) if self.order else ()):
            before = p.mean if self.switch == "variance" else self._mean(p, x.past_regime[:, j : j + 1])
            mean = torch.addcmul(mean, coefficient * x.past_seen[:, j : j + 1], x.past_y[:, j : j + 1] - before)
        return dist.Normal(mean, p.sd if self.switch == "mean" else p.sd * self._climbed(p.rise, x.regime).exp())
