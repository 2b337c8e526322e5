"""Small models from lambdas, and the comparison of a fit with an exact answer."""

import numpy as np
from torch.distributions import Normal

from torchtt_ssm import SequentialLearner, StateSpaceModel


def sketch(prior=dict, initial=None, transition=None, observation=None):
    """By default, a scalar autoregression observed in noise, without parameters."""
    methods = {
        "prior": prior,
        "initial": initial or (lambda p: Normal(0.0, 1.0)),
        "transition": transition or (lambda x, p, step: Normal(0.8 * x, 0.6)),
        "observation": observation or (lambda x, p, step: Normal(x, 0.5)),
    }
    return type("Sketch", (StateSpaceModel,), {name: staticmethod(method) for name, method in methods.items()})()


def fit(model, y, device, times=None, covariates=None, **settings):
    learner = SequentialLearner(model, device=device, progress=False, **settings)
    return learner.fit(y, times=times, covariates=covariates)


def assert_matches(posterior, log_evidence, mean, sd, ess=0.9):
    """Both the online estimates and the weighted paths agree with the moments of (theta, x_T)."""
    last, paths = posterior.history[-1], posterior.paths
    assert posterior.verdict.reliable, posterior.verdict
    assert paths.ess > ess
    assert abs(paths.log_evidence - log_evidence) < 0.05
    assert abs(last.log_evidence - log_evidence) < 0.15
    weighted = np.r_[paths.parameters().mean.cpu(), paths.smoothing(posterior.t).mean.cpu()]
    np.testing.assert_allclose((weighted - mean) / sd, 0, atol=0.12)
    np.testing.assert_allclose((np.r_[last.parameter_mean, last.state_mean] - mean) / sd, 0, atol=0.12)
    np.testing.assert_allclose(np.r_[last.parameter_sd, last.state_sd] / sd, 1, atol=0.12)
