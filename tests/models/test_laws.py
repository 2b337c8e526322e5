"""Laws at the edges of their parameters and their supports, against SciPy and against their limits."""

import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as dist

from tests.inference.states.support import posed
from tests.sketch import fit, sketch
from torchtt_ssm import InferenceError, ModelError
from torchtt_ssm.models.calling.bound import model_context
from torchtt_ssm.models.distributions import laws, noise
from torchtt_ssm.models.distributions.supports import coordinates
from torchtt_ssm.runs.identity import Identity

COUNTS = np.array([0.0, 1.0, 7.0, 40.0])


@pytest.mark.parametrize("size", [0.3, 20.0, 199.0, 201.0, 1e5, 1e12, 1e17, 1e40])
def test_a_negative_binomial_tends_to_the_poisson_law(size, device):
    counts = torch.tensor(COUNTS, device=device)
    law = dist.NegativeBinomial(counts.new_tensor(size), logits=counts.new_tensor(9 / size).log())
    exact = stats.nbinom.logpmf(COUNTS, size, size / (size + 9)) if size < 1e6 else stats.poisson.logpmf(COUNTS, 9)
    np.testing.assert_allclose(laws.log_terms(law, counts).cpu(), exact, atol=1e-7)


def test_a_negative_binomial_of_mean_zero_allows_only_zero(device):
    counts = torch.tensor(COUNTS, device=device)
    law = dist.NegativeBinomial(counts.new_tensor(3.0), logits=counts.new_tensor(-np.inf))
    assert laws.log_terms(law, counts).exp().tolist() == [1.0, 0.0, 0.0, 0.0]


@pytest.mark.parametrize("df", [0.7, 399.0, 401.0, 1e12, 1e17, 1e40])
def test_a_student_law_tends_to_the_normal_one(df, device):
    values = torch.tensor(COUNTS / 10, device=device)
    law = dist.StudentT(*values.new_tensor([df, 0.5, 2.0]))
    exact = stats.t.logpdf(COUNTS / 10, df, 0.5, 2) if df < 1e6 else stats.norm.logpdf(COUNTS / 10, 0.5, 2)
    np.testing.assert_allclose(laws.log_terms(law, values).cpu(), exact, atol=1e-7)


def mixed(parts, weights=(0.5, 0.5)):
    return dist.MixtureSameFamily(dist.Categorical(torch.tensor(weights).expand(parts.batch_shape)), parts)


def shifted(law, loc, scale=1.0):
    return dist.TransformedDistribution(law, dist.AffineTransform(loc, scale))


@pytest.mark.parametrize("bad", [-1.0, np.nan])
@pytest.mark.parametrize(
    "law",
    [
        *(dist.Exponential, dist.Chi2, dist.StudentT, dist.HalfCauchy, dist.HalfNormal, dist.Geometric),
        *(
            partial(law, 1.0)
            for law in (dist.Beta, dist.Cauchy, dist.FisherSnedecor, dist.Gamma, dist.Gumbel, dist.InverseGamma)
        ),
        *(partial(law, 1.0) for law in (dist.Kumaraswamy, dist.Laplace, dist.Pareto, dist.VonMises, dist.Weibull)),
        partial(dist.Uniform, 0.0),
        lambda v: dist.Gamma(v, 1.0),
        lambda v: dist.StudentT(4.0, 0.0, v),
        lambda v: dist.GeneralizedPareto(0.0, v, 0.2),
        lambda v: dist.Dirichlet(v.repeat(1, 3)),
        lambda v: dist.Independent(dist.VonMises(0.0, v.repeat(1, 3)), 1),
        lambda v: shifted(dist.Gamma(2.0, v), 3.0),
        lambda v: mixed(dist.Laplace(0.0, v[..., None].repeat(1, 1, 2))),
    ],
)
def test_any_law_draws_nan_at_the_row_of_a_bad_parameter(law, bad, device):
    with model_context(torch.float64, device), device:
        law = law(torch.tensor([[0.5], [bad]]))
        found = [laws.draw(law, 2)]
        with suppress(NotImplementedError):
            found.append(noise.push(law, torch.zeros_like(found[0])))
    assert all(drawn.isnan().all(1).tolist() == [False, True] and drawn[0].isfinite().all() for drawn in found)


@pytest.mark.parametrize(
    ("law", "fault"), [(dist.Gamma, "Gamma the rate -1"), (dist.Uniform, "Uniform the width -2"), (dist.VonMises, "-1")]
)
def test_a_forecast_names_a_bad_parameter(law, fault, device):
    model = sketch(observation=lambda x, p, step: law(1 + 0 * x, step.covariates))
    with pytest.raises(ModelError, match=f"step 3: observation.*{fault}"):
        fit(model, [1.5], device, covariates=[2.0], samples=200).forecast(2, covariates=[2.0, -1.0])


def test_a_users_law_may_hold_a_law_of_another_shape():
    class Sum(dist.Distribution):
        def __init__(self):
            super().__init__((4, 2), validate_args=False)
            self.base_dist = dist.Gamma(torch.ones(3), 1.0)

        def sample(self):
            return self.base_dist.sample((4, 2)).sum(-1)

    assert laws.draw(Sum(), 4).isfinite().all()


def test_a_von_mises_law_is_uniform_at_zero_and_a_point_at_infinity(device):
    with model_context(torch.float64, device), device:
        uniform, *points = laws.draw(dist.VonMises(1.0, torch.tensor([0.0, 1e30, np.inf])), 2000).T.cpu()
    assert stats.kstest(uniform, stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 0.001
    np.testing.assert_allclose(torch.stack(points), 1, atol=1e-4)


def test_scoring_a_multivariate_normal_derives_no_other_matrix():
    law = dist.MultivariateNormal(torch.zeros(3, 2), scale_tril=torch.eye(2))
    laws.score(law, laws.draw(law, 3))
    assert not {"covariance_matrix", "precision_matrix"} & set(vars(law))


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (lambda: dist.Exponential(2.0), stats.expon(0, 0.5).cdf),
        (lambda: dist.Pareto(1.5, 3.0), stats.pareto(3, 0, 1.5).cdf),
        (lambda: dist.HalfNormal(2.0), stats.halfnorm(0, 2).cdf),
        (lambda: dist.LogNormal(0.0, 1.0), stats.lognorm(1).cdf),
        (lambda: dist.Weibull(2.0, 1.5), stats.weibull_min(1.5, 0, 2).cdf),
        (lambda: dist.InverseGamma(2.0, 1.0), stats.invgamma(2).cdf),
        (lambda: dist.Gumbel(0.5, 2.0), stats.gumbel_r(0.5, 2).cdf),
        (lambda: dist.Kumaraswamy(1.0, 3.0), stats.beta(1, 3).cdf),
        (lambda: dist.GeneralizedPareto(0.0, 1.0, -0.4), stats.genpareto(-0.4).cdf),
        (lambda: shifted(dist.Gamma(2.0, 1.0), 1.0), stats.gamma(2, 1).cdf),
        (lambda: shifted(dist.LogNormal(0.0, 1.0), 1.0, -1.0), lambda y: stats.lognorm(1).sf(1 - y)),
        (
            lambda: mixed(dist.Pareto(torch.tensor([0.5, 2.0]), 3.0)),
            lambda y: (stats.pareto.cdf(y, 3, 0, 0.5) + stats.pareto.cdf(y, 3, 0, 2)) / 2,
        ),
    ],
)
def test_a_cdf_is_zero_below_the_support_and_one_above_it(law, exact, device):
    y = np.array([[-30.0], [-0.5], [0.0], [0.3], [0.9], [1.7], [2.6], [40.0]])
    with model_context(torch.float64, device), device:
        np.testing.assert_allclose(laws.marginal_cdf(law(), torch.tensor(y)).cpu(), exact(y), atol=1e-9)


def test_the_pit_of_a_pareto_observation_is_a_probability(device):
    model = sketch(observation=lambda x, p, step: dist.Pareto(x.exp(), 3.0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the density jumps, which fits poorly
        history = fit(model, model.simulate(4).observations, device, samples=100, budget=0).history
    assert all(0 < step.pit[0] < 1 for step in history)


def chances(v):
    return torch.stack([1 - v, v], -1)


SIGHTINGS = [
    (dist.Bernoulli, [1.0]),
    (lambda v: dist.Bernoulli(logits=v.logit()), [1.0]),
    (lambda v: dist.Binomial(1, v), [1.0]),
    (lambda v: dist.Categorical(chances(v)), [1.0]),
    (lambda v: dist.OneHotCategorical(chances(v[:, 0])), [0.0, 1.0]),
    (lambda v: dist.Multinomial(1, chances(v[:, 0])), [0.0, 1.0]),
    (lambda v: dist.MixtureSameFamily(dist.Categorical(chances(v)), dist.Bernoulli(chances(1 + 0 * v))), [1.0]),
]


@pytest.mark.parametrize("kind", [torch.float64, torch.float32])
@pytest.mark.parametrize(("law", "seen"), SIGHTINGS)
def test_a_probability_is_not_kept_from_zero(law, seen, kind, device):
    with model_context(kind, device), device:
        v = torch.tensor([[0.0], [1e-30], [0.3], [1.0]])
        torch.testing.assert_close(laws.score(law(v), torch.tensor([seen] * 4)), v[:, 0].log())


def test_a_multinomial_law_and_its_gradient_beside_an_empty_category():
    probs = torch.tensor([[0.2, 0.0, 0.8]], dtype=torch.float64, requires_grad=True)
    found = laws.score(dist.Multinomial(5, probs), probs.new_tensor([[2, 0, 3]]))
    assert found.item() == pytest.approx(stats.binom.logpmf(2, 5, 0.2))
    assert torch.autograd.grad(found, probs)[0].isfinite().all()


def test_an_absent_species_cannot_be_seen(device):
    methods = lambda p: dist.Bernoulli(0.0), lambda x, p, step: dist.Bernoulli(x)
    with pytest.raises(InferenceError, match=r"step 2: .*the value 1"):
        fit(sketch(dict, *methods, lambda x, p, step: dist.Bernoulli(0.6 * x)), [0, 1], device)


def test_a_run_that_stored_clamped_densities_still_knows_its_model(device):
    def model(seen):
        return sketch(observation=lambda x, p, step: dist.Bernoulli(seen * (x > 0) + (1 - seen) * (x <= 0)))

    with posed(model(1.0), [[1.0]], device) as problem, posed(model(0.9), [[1.0]], device) as other:
        step = problem.data[0].step
        now = Identity.of(problem.model, step)
        assert now.log_density.isinf().any()
        stored = replace(now, log_density=now.log_density.clamp_min(-37.0))
        assert stored.difference(problem.model, step) is None and stored.difference(other.model, step)


@pytest.mark.parametrize("kind", [torch.float64, torch.float32])
def test_a_gumbel_law_covers_the_line(kind, device):
    with model_context(kind, device), device:
        found = laws.score(dist.Gumbel(0.0, 1.0), torch.tensor([[-8.0], [17.0], [80.0]]))
    np.testing.assert_allclose(found.cpu(), stats.gumbel_r.logpdf([-8, 17, 80]), rtol=1e-6)


@pytest.mark.parametrize(
    ("shape", "high"), [(0.2, None), (-0.2, 5), ([0.2, -0.2], None), ([[-0.2], [-0.1]], None)], ids=str
)
def test_an_infinite_bound_counts_as_none(shape, high):
    box = coordinates(dist.GeneralizedPareto(0.0, 1.0, torch.tensor(shape)), "", torch.zeros(0))
    assert not box.low.any() and box.high == high


def test_a_prior_with_an_infinite_bound_is_learned(device):
    model = sketch(
        lambda: {"a": dist.GeneralizedPareto(0.0, 1.0, 0.2)}, observation=lambda x, p, step: dist.Normal(p.a, 1.0)
    )
    exact = stats.genpareto(0.2).expect(lambda a: stats.norm.pdf(2, a))
    assert fit(model, [2.0], device, samples=200).log_evidence == pytest.approx(np.log(exact), abs=0.02)


def test_complex_weights_stay_complex():
    model = sketch(initial=lambda p: 1.0)
    model.register_buffer("turn", torch.tensor(0.5j))
    type(model).transition = lambda self, x, p, step: dist.Normal((self.turn * x).imag, 0.0)
    assert model.simulate(2).states[:, 0].tolist() == [1, 0.5, 0.25]
