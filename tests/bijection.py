"""A check of a preconditioner against its own inverse and autograd's Jacobian."""

import pytest
import torch
from torch import distributions as dist


def assert_is_a_bijection(preconditioner, u):
    x, log_slopes = preconditioner.color(u)
    back, again = preconditioner.whiten(x)
    torch.testing.assert_close(back, u, atol=1e-6, rtol=0)
    torch.testing.assert_close(again, log_slopes, atol=1e-5, rtol=0)
    jacobian = torch.autograd.functional.jacobian(lambda point: preconditioner.whiten(point[None])[0][0], x[0])
    assert float(jacobian.slogdet()[1]) == pytest.approx(float(log_slopes[0].sum()), abs=1e-5)
    return x, (dist.Normal(0.0, u.new_ones(())).log_prob(u) + log_slopes).sum(1)
