"""Small errors of the default recursion that only long series, funnels or the count of replays would show."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import HalfNormal, Normal

from tests.sketch import assert_matches, fit, sketch
from torchtt_ssm.inference.parameters import tuning
from torchtt_ssm.inference.parameters.interpolation import Interpolator, judging_weights
from torchtt_ssm.inference.states.train.slices import ALL
from torchtt_ssm.models import StochasticVolatility
from torchtt_ssm.transport.preconditioners import Linear


def volatility(steps, device):
    y = StochasticVolatility().simulate(steps, parameters={"gamma": 0.6, "beta": 0.4}).observations
    return fit(StochasticVolatility(), y, device, samples=200)._recursion


def test_the_table_of_a_belief_keeps_its_mass(device):
    """An error of 1e-5 at every step is 0.1 in the log evidence of 10,000 steps."""
    bank = volatility(5, device).bank.states
    latest, u = bank.history[-1], torch.linspace(-5, 5, 4001, dtype=torch.float64, device=device)
    x = latest.frames.color(u[:, None])
    with torch.inference_mode():
        gain = bank.belief.log_prob(x, ALL).logsumexp(1) - latest.log_prob(x).logsumexp(1)
    assert float(gain.abs().median()) < 1e-6


def test_the_kernel_is_nearly_the_best_from_a_start_in_another_chart(device):
    state = volatility(60, device)
    values, weights = state.bank.log_likelihood, judging_weights(state.bank.log_weights, 2)
    with torch.inference_mode():
        start = replace(state.marginal.interpolator, chart="plain", length=0.36, nugget=1e-5)
        tuned = tuning.tune(start, values, state.bank.log_prior + values, weights)
        least = min(
            float(replace(tuned, chart=chart, length=length, nugget=nugget, knee=knee).error(values, weights))
            for chart, length, nugget, knee in product(
                ("plain", "natural"), tuning.LENGTHS, tuning.NUGGETS, tuning.KNEES
            )
        )
        assert float(tuned.error(values, weights)) < 1.5 * least


def test_states_are_drawn_well_in_the_neck_of_a_funnel(device):
    model = sketch(
        prior=lambda: {"spread": HalfNormal(1.0), "level": Normal(0.0, 1.0)},
        initial=lambda p: Normal(0.0, p.spread),
        transition=lambda x, p, step: Normal(0.8 * x, 0.6 * p.spread),
        observation=lambda x, p, step: Normal(x + p.level, 0.5),
    )
    y, spreads = np.array([0.9, 0.3, 1.1, 0.2, 0.7, 1.2, 0.5, 0.4]), np.arange(0.002, 4, 0.004)
    log_mass, moments, lags = [], [], abs(np.subtract.outer(np.arange(8), np.arange(8)))
    for spread in spreads:  # given the spread, the level, the last state and y are jointly normal
        states = spread**2 * 0.8**lags
        covariance, cross = states + 1 + 0.25 * np.eye(8), np.stack([np.ones(8), states[-1]])
        gain = np.linalg.solve(covariance, cross.T).T
        mean, variance = gain @ y, [1, spread**2] - (gain * cross).sum(1)
        log_mass.append(stats.halfnorm.logpdf(spread) + stats.multivariate_normal(cov=covariance).logpdf(y))
        moments.append([[spread, *mean], [spread**2, *(variance + mean**2)]])
    mass = 0.004 * np.exp(log_mass)
    mean, square = np.average(moments, 0, mass)

    posterior = fit(model, y, device)
    assert_matches(posterior, np.log(mass.sum()), mean, np.sqrt(square - mean**2))
    paths = posterior.paths
    neck = paths.log_weights[paths.theta[:, 0] < 0.01]
    assert len(neck) > 20
    assert float((neck - paths.log_evidence).abs().median()) < 0.15


@pytest.mark.parametrize("chart", ["plain", "natural"])
def test_beyond_the_nodes_the_likelihood_falls_only_where_the_parameter_still_moves(device, chart):
    nodes = torch.linspace(1.1, 2.9, 20, dtype=torch.float64, device=device)[:, None]
    flat, design = 0 * nodes[:, 0], Linear.diagonal(nodes.mean(0), nodes.new_full((1,), 0.2))
    interpolator = Interpolator(nodes, design, torch.tensor([True], device=device), flat, chart)
    by_the_bound, far_off = interpolator.log_likelihood(nodes.new_tensor([[5.0], [-1.0]]), flat).tolist()
    assert by_the_bound > -0.5
    assert far_off < -10
