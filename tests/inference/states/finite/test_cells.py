"""Densities on a grid of parabolas, and the choice of their points, against SciPy."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from torchtt_ssm.inference.states.finite.grid.cells import Cells
from torchtt_ssm.inference.states.finite.grid.refinement import Goal, refined


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_any_grid_holds_a_gaussian(seed):
    random = np.random.default_rng(seed)
    x = torch.tensor(np.sort(np.r_[-300, -9, random.uniform(-5, 5, 14), -1, 1, 9, 300]))[:, None]
    cells, levels = Cells.through(x, -x.square() / 2), random.uniform(0.001, 0.999, (30, 1))
    assert float(cells.level + cells.log_mass) == pytest.approx(np.log(2 * np.pi) / 2, abs=1e-3)
    drawn, log_density = cells.sample(torch.tensor(levels))
    np.testing.assert_allclose(drawn, stats.norm.ppf(levels), atol=3e-3)
    np.testing.assert_allclose(log_density, stats.norm.logpdf(drawn), atol=3e-3)
    np.testing.assert_allclose(cells(40 * drawn) + cells.level, -800 * drawn.square(), atol=1e-6, rtol=1e-9)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_the_sampler_reports_the_slope_of_its_own_cdf(seed):
    random = np.random.default_rng(seed)
    x, values = random.uniform(0.1, 2, 12).cumsum(), random.normal(size=12).cumsum() * 2
    cells = Cells.through(torch.tensor(x)[:, None], torch.tensor(values)[:, None])
    uniform, step = torch.tensor(random.uniform(0.001, 0.999, (50, 1))), 1e-8
    (drawn, log_density), (following, _) = cells.sample(uniform), cells.sample(uniform + step)
    np.testing.assert_allclose(log_density, (step / (following - drawn)).log(), atol=2e-3)


@pytest.mark.parametrize(
    "law",
    [
        stats.t(3, 0.37, 1e-6),
        stats.norm(0.37, 1e-5),
        stats.laplace(0.37, 0.1),
        stats.uniform(-0.3, 1.1),
        stats.gumbel_r(),
    ],
    ids=["spike", "narrow", "kink", "jumps", "skewed"],
)
def test_refinement_finds_the_mass_and_the_moments(law):
    def target(x):
        return torch.tensor(law.logpdf(x.numpy()))[None]

    x = torch.tensor(np.r_[-60, -20, np.linspace(-6, 6, 16), 20, 60])[:, None]
    cells = refined(target, x, target(x), Goal(1e-4, torch.ones(1, dtype=torch.float64), 4.0, 96, 1e-16))[0]
    points, masses = cells.quadrature()
    mean = float((masses * points).sum())
    assert float(cells.level + cells.log_mass) == pytest.approx(0, abs=3e-3)
    assert mean == pytest.approx(law.mean(), abs=0.01 * law.std())
    assert float((masses * (points - mean).square()).sum().sqrt()) == pytest.approx(law.std(), rel=0.03)
