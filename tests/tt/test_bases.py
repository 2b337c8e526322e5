"""One contract for every basis on every domain."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchtt_ssm.tt.bases import Fourier, Hermite, Lagrange, Legendre
from torchtt_ssm.tt.domains import Algebraic, Bounded, Gaussian

DOMAINS = [Gaussian(), Gaussian(0.3), Bounded(-2.0, 3.0), Algebraic(2.0)]
BASES = [Hermite(size, domain) for size in (2, 7) for domain in DOMAINS[:2]]
BASES += [kind(size, domain) for kind in (Legendre, Fourier) for size in (2, 7) for domain in DOMAINS]
BASES += [Lagrange(size, domain, points) for size, points in ((2, 1), (12, 3)) for domain in DOMAINS]


def quadrature(basis, device):
    """The midpoint rule, which knows nothing of the basis' own nodes."""
    middles = (torch.arange(20_000, dtype=torch.float64, device=device) + 0.5) / 20_000
    if isinstance(basis, Hermite):
        s = 24 * middles - 12
        return basis.domain.expand(s), (-s.square() / 2).softmax(0)
    return basis.domain.from_unit(middles), torch.full_like(middles, 1 / 20_000)


@pytest.mark.parametrize("basis", BASES, ids=repr)
def test_contract(basis, device, dtype):
    x, weights = quadrature(basis, device)
    values, tables = basis(x.to(dtype)), basis.tables(x.to(dtype))
    assert (values.dtype, values.device) == (tables.nodes.dtype, tables.nodes.device) == (dtype, device)
    assert basis(x.view(100, 200)).shape == (basis.size, 100, 200)
    identity, close = torch.eye(basis.size, dtype=dtype, device=device), {"atol": 2e-4, "rtol": 0}
    torch.testing.assert_close(values * weights.to(dtype) @ values.T, identity, **close)
    torch.testing.assert_close(values @ weights.to(dtype), tables.integrals, **close)
    # Analysis of the values at the nodes gives back the coefficients, and constants are exact.
    torch.testing.assert_close(tables.analysis @ (basis(tables.nodes) * tables.weights.sqrt()).T, identity, **close)
    constant = tables.integrals @ values[:, 7000:13000]
    torch.testing.assert_close(constant, torch.ones_like(constant), **close)
    assert tables.edges[0] == 0 and tables.edges[-1] == 1 and (tables.edges.diff() > 0).all()


@pytest.mark.parametrize("domain", DOMAINS, ids=repr)
@given(level=st.floats(1e-6, 1 - 1e-6))
def test_a_domain_inverts_and_its_weight_is_its_slope(domain, device, level):
    unit = torch.tensor([level], dtype=torch.float64, device=device)
    x = domain.from_unit(unit).requires_grad_()
    torch.testing.assert_close(domain.to_unit(x), unit)
    torch.testing.assert_close(torch.autograd.grad(domain.to_unit(x), x)[0].log(), domain.log_weight(x))


@pytest.mark.parametrize(
    ("make", "message"),
    [(lambda: Hermite(0), "at least one"), (lambda: Lagrange(9), "multiple of 8"), (lambda: Bounded(1, 1), "low <")],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
