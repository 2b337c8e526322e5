"""The plain train of Algorithm 1, which approximates a density itself and so may go negative."""

from dataclasses import dataclass

from torch import Tensor

from ...transport.preconditioners import Linear
from ...transport.squared import clip, log_weight
from ...tt.train import Train


@dataclass(frozen=True, eq=False)
class Signed:
    """p(x) = weight(u) train(u) |du/dx| with u = preconditioner.whiten(x). It integrates to one."""

    preconditioner: Linear
    train: Train

    def marginal(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The log of the absolute value, and the sign, of the marginal at points (N, k). Both are (N,)."""
        u, log_slope = self.preconditioner.whiten(x)
        value = self.train.integrate(x.shape[1]) @ self.train.partial(clip(self.train, u))
        return value.abs().log() + log_weight(self.train, u) + log_slope.sum(1), value.sign()

    def log_prob(self, x: Tensor) -> Tensor:
        """The log of the marginal's positive part."""
        log_size, sign = self.marginal(x)
        return log_size + sign.clamp_min(0).log()
