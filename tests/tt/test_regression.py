import pytest
import torch

from torchtt_ssm.tt.bases import Hermite
from torchtt_ssm.tt.regression import regress


@pytest.mark.parametrize("dim", [1, 3, 12])
def test_a_sparse_polynomial_is_recovered_from_scattered_points(device, dim):
    def exact(x):
        return 1 + 0.2 * x[:, 0] * x[:, -1] - 0.1 * x[:, dim // 2] ** 3 + 0.05 * x.sum(1)

    x, fresh = torch.randn(2, 900, dim, dtype=torch.float64, device=device).clamp(-3, 3)
    scales = torch.rand_like(x[:, 0]) / 15
    train, error = regress(Hermite(6), x, scales, scales * exact(x), 300, 16)
    torch.testing.assert_close(train(fresh), exact(fresh), atol=1e-3, rtol=0)
    assert error < 1e-8


def test_noise_is_not_fitted_and_shows_in_the_error(device):
    x, fresh = torch.randn(2, 400, 4, dtype=torch.float64, device=device)
    scales = torch.full_like(x[:, 0], 0.05)
    train, error = regress(Hermite(6), x, scales, scales * (1 + 0.2 * torch.randn_like(scales)), 200, 16)
    assert error == pytest.approx(0.04, rel=0.2)
    assert float((train(fresh) - 1).square().mean()) < 0.003
