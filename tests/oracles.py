"""Exact answers in NumPy, which share no code with the library."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp


class Filtered(NamedTuple):
    """Row t - 1 belongs to step t. Any batch axes follow the time axis."""

    log_evidence: np.ndarray  # (T, ...) log p(y_1..y_t)
    means: np.ndarray  # (T, ..., m)
    covariances: np.ndarray  # (T, ..., m, m)


def _transpose(matrix):
    return np.swapaxes(matrix, -1, -2)


def kalman_filter(y, A, Q, C, R, mean, covariance):
    """x_0 ~ N(mean, covariance), x_t ~ N(A x_{t-1}, Q), y_t ~ N(C x_t, R). `y` is (T, n), NaN where missing.

    The matrices may have leading batch axes.
    """
    batch = np.broadcast_shapes(*(np.shape(matrix)[:-2] for matrix in (A, Q, C, R, covariance)))
    mean, total, rows = np.asarray(mean)[..., None] + np.zeros((*batch, 1, 1)), np.zeros(batch), []
    covariance = covariance + np.zeros((*batch, 1, 1))
    for row in np.asarray(y):
        mean, covariance = A @ mean, A @ covariance @ _transpose(A) + Q
        seen = ~np.isnan(row)
        if seen.any():
            H = C[..., seen, :]
            S = H @ covariance @ _transpose(H) + R[..., seen, :][..., seen]
            residual, precision = row[seen, None] - H @ mean, np.linalg.inv(S)
            distance = (_transpose(residual) @ precision @ residual)[..., 0, 0]
            total = total - (distance + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
            gain = covariance @ _transpose(H) @ precision
            mean, covariance = mean + gain @ residual, covariance - gain @ S @ _transpose(gain)
        rows.append((total, mean[..., 0], covariance))
    return Filtered(*map(np.array, zip(*rows, strict=True)))


def kalman_model_filter(y, matrix, a, d):
    """The filter of the built-in `Kalman` model at parameters `a` and `d`, which may be arrays of one shape."""
    matrix, a, d = np.asarray(matrix), np.asarray(a)[..., None, None], np.asarray(d)[..., None, None]
    n, m = matrix.shape
    eye = np.eye(m)
    return kalman_filter(y, np.sqrt(1 - a**2) * eye, a**2 * eye, matrix, d**2 * np.eye(n), np.zeros(m), eye)


class GridPosterior(NamedTuple):
    theta: np.ndarray  # (G, 2) nodes (a, d)
    areas: np.ndarray  # (G,) their quadrature weights
    density: np.ndarray  # (T, G) p(theta | y_1..y_t)
    log_evidence: np.ndarray  # (T,)
    mean: np.ndarray  # (T, 2 + m) of (a, d, x_t)
    sd: np.ndarray  # (T, 2 + m)


def kalman_model_posterior(y, matrix, low=0.4, high=1.0, size=40):
    """The posterior of the built-in `Kalman` model at every step, on a Gauss-Legendre grid."""
    nodes, weights = np.polynomial.legendre.leggauss(size)
    a, d = (axis.ravel() for axis in np.meshgrid(*[low + (high - low) * (nodes + 1) / 2] * 2, indexing="ij"))
    prior, filtered = np.outer(weights, weights).ravel() / 4, kalman_model_filter(y, matrix, a, d)
    log_evidence = logsumexp(filtered.log_evidence, 1, b=prior)
    mass, theta = prior * np.exp(filtered.log_evidence - log_evidence[:, None]), np.c_[a, d]
    values = np.concatenate([np.broadcast_to(theta, (len(mass), *theta.shape)), filtered.means], -1)
    mean = np.einsum("tg,tgk->tk", mass, values)
    variance = np.einsum("tg,tgk->tk", mass, (values - mean[:, None]) ** 2)
    variance[:, 2:] += np.einsum("tg,tgkk->tk", mass, filtered.covariances)
    areas = prior * (high - low) ** 2
    return GridPosterior(theta, areas, mass / areas, log_evidence, mean, np.sqrt(variance))
