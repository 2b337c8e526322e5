"""A point-mass filter for a scalar state, over a grid of one parameter. It shares no code with the library."""

import numpy as np
from scipy.special import logsumexp


def point_mass_posterior(y, theta, log_prior_mass, x, initial, transition, observation):
    """The log evidence, and the means and sds of (theta, x_T).

    The densities are `initial(theta, x)`, `transition(theta, x_new, x_old, t)` and `observation(theta, x, y)`.
    """
    width, log_mass, filters = x[1] - x[0], [], []
    for value, total in zip(theta, log_prior_mass, strict=True):
        mass = initial(value, x) * width
        for t, row in enumerate(y, 1):
            mass = transition(value, x[:, None], x, t) @ mass * width * observation(value, x, row)
            total, mass = total + np.log(mass.sum() + 1e-300), mass / (mass.sum() + 1e-300)
        log_mass.append(total)
        filters.append(mass)
    log_evidence = logsumexp(log_mass)
    weights = np.exp(log_mass - log_evidence)
    marginals = (theta, weights), (x, weights @ np.array(filters))
    mean = np.array([mass @ grid for grid, mass in marginals])
    return log_evidence, mean, np.sqrt([mass @ grid**2 for grid, mass in marginals] - mean**2)


def normal(x, mean, sd):
    return np.exp(-0.5 * ((x - mean) / sd) ** 2) / (sd * np.sqrt(2 * np.pi))


def uniform_grid(low, high, size=32):
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return low + (high - low) * (nodes + 1) / 2, np.log(weights / 2)
