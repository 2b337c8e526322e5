"""Ready-made transition laws: a known drift, corrected by a network."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Independent, MixtureSameFamily, Normal


def _perceptron(inputs: int, hidden: Sequence[int], bias: Tensor) -> nn.Sequential:
    """A network whose output is `bias` until it is trained. Tanh keeps it bounded far from the data."""
    widths = [inputs, *hidden]
    if min(*widths, len(bias)) < 1:
        raise ValueError(f"every size must be at least 1, got {inputs} inputs, {hidden} hidden, {len(bias)} outputs")
    layers = [layer for shape in pairwise(widths) for layer in (nn.Linear(*shape), nn.Tanh())]
    last = nn.Linear(widths[-1], len(bias))
    with torch.no_grad():
        last.weight.zero_()
        last.bias.copy_(bias)
    return nn.Sequential(*layers, last)


class ResidualTransition(nn.Module):
    """Normal(drift + residual(x), scale), which starts as the known law Normal(drift, scale).

    Args:
        dim: The number of state coordinates, m.
        inputs: The width of what the network reads, if that is not the state.
        hidden: The widths of the hidden layers.
        state_noise: Multiply the scale by exp(s(x)), where s is a further output of the network.
    """

    def __init__(
        self, dim: int, *, inputs: int | None = None, hidden: Sequence[int] = (32, 32), state_noise: bool = False
    ) -> None:
        super().__init__()
        self.state_noise = state_noise
        self.network = _perceptron(dim if inputs is None else inputs, hidden, torch.zeros(dim * (1 + state_noise)))

    def forward(self, x: Tensor, drift: Tensor | float, scale: Tensor | float) -> Normal:
        """The law of the next state, from the network's input `x`. `drift` and `scale` broadcast to (N, m)."""
        residual = self.network(x)
        if self.state_noise:
            residual, log_factor = residual.chunk(2, -1)
            scale = scale * log_factor.exp()
        return Normal(drift + residual, scale)


class MixtureTransition(nn.Module):
    """A mixture-density network: the sum over k of w_k(x) Normal(drift + scale mu_k(x), scale exp(s_k(x))).

    The components start with equal weights, and with means up to half a `scale` from the drift, so that they can part.

    Args:
        dim: The number of state coordinates, m.
        components: The number of normal laws.
        inputs: The width of what the network reads, if that is not the state.
        hidden: The widths of the hidden layers.
    """

    def __init__(
        self, dim: int, *, components: int = 3, inputs: int | None = None, hidden: Sequence[int] = (32, 32)
    ) -> None:
        super().__init__()
        if components < 2 or dim < 1:
            raise ValueError(f"a mixture needs components >= 2 and dim >= 1, got {components} and {dim}")
        self.dim = dim
        bias = torch.zeros(components, 1 + 2 * dim)
        bias[:, 1 : 1 + dim] = torch.linspace(-0.5, 0.5, components)[torch.rand(components, dim).argsort(0)]
        self.network = _perceptron(dim if inputs is None else inputs, hidden, bias.flatten())

    def forward(self, x: Tensor, drift: Tensor | float, scale: Tensor | float) -> MixtureSameFamily:
        """The law of the next state, from the network's input `x`. `drift` and `scale` broadcast to (N, m)."""
        outputs = self.network(x).unflatten(-1, (-1, 1 + 2 * self.dim)).movedim(-2, 0)
        logits, offset, log_factor = outputs.split([1, self.dim, self.dim], -1)
        parts = Normal((drift + scale * offset).movedim(0, -2), (scale * log_factor.exp()).movedim(0, -2))
        return MixtureSameFamily(Categorical(logits=logits[..., 0].movedim(0, -1)), Independent(parts, 1))
