"""The posteriors of five built-in models by NumPyro's NUTS. `benchmark_models.py` runs it, in a process of its own.

    python scripts/nuts_baseline.py NAME SEED < observations.json

The input is a list of T rows. The output is JSON: the CPU seconds with compiling, the least effective sample size of a
parameter, the number of divergences, and each parameter's mean and sd. Only NumPyro is needed, and not torchtt_ssm.

Each model has the priors of the built-in one, and is written as NUTS does best. A Kalman filter integrates linear
states out, which leaves a few parameters and a dense mass matrix. Weakly observed states are sampled as their standard
normal shocks, and well observed ones as they are.
"""

import json
import math
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.scipy.linalg import block_diag
from numpyro import distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_median

WARMUP, DRAWS = 1000, 1000
STATES = "states"  # the name of the sampled states or shocks, which are not reported


def kalman(y: Array, move: Array, shocks: Array, loading: Array, noise: Array | float, start: Array) -> None:
    """Add the log-likelihood of x_t = move x_{t-1} + u_t and y_t = loading . x_t + v_t, where x_0 has the mean 0.

    `shocks`, `noise` and `start` are the variances of u_t, v_t and x_0, and `y` is (T, 1).
    """

    def step(belief: tuple[Array, Array], value: Array) -> tuple[tuple[Array, Array], Array]:
        mean, cov = move @ belief[0], move @ belief[1] @ move.T + shocks
        cross = cov @ loading
        surprise, variance = value - loading @ mean, loading @ cross + noise
        belief = mean + cross * surprise / variance, cov - jnp.outer(cross, cross) / variance
        return belief, -(surprise**2 / variance + jnp.log(2 * math.pi * variance)) / 2

    numpyro.factor("y", jax.lax.scan(step, (jnp.zeros(len(start)), start), y[:, 0])[1].sum())


def level_priors() -> tuple[Array, Array, Array]:
    """The sds of the level's shocks, of the noise and of the first level, as in `Structural`."""
    level_sd = numpyro.sample("level_sd", dist.LogNormal(0.0, 7.0))
    noise = numpyro.sample("noise", dist.LogNormal(jnp.log(level_sd), 2.0))
    return level_sd, noise, jnp.exp(numpyro.sample("log_level_size", dist.Normal(jnp.log(30 * level_sd), 4.0)))


def nile(y: Array) -> None:
    """`Structural()`."""
    (level_sd, noise, size), one = level_priors(), jnp.eye(1)
    kalman(y, one, level_sd**2 * one, one[0], noise**2, size**2 * one)


def co2(y: Array) -> None:
    """`Structural(slope=True, period=12, harmonics=2)`. The state is the level, the slope and two pairs of waves."""
    level_sd, noise, size = level_priors()
    slope_sd = numpyro.sample("slope_sd", dist.LogNormal(jnp.log(0.03 * level_sd), 2.0))
    season_sd = numpyro.sample("season_sd", dist.LogNormal(jnp.log(0.1 * level_sd), 2.0))
    season_size = jnp.exp(numpyro.sample("log_season_size", dist.Normal(jnp.log(3 * level_sd), 2.0)))
    turns = [jnp.array([[math.cos(a), math.sin(a)], [-math.sin(a), math.cos(a)]]) for a in (math.pi / 6, math.pi / 3)]
    move = block_diag(jnp.array([[1.0, 1.0], [0.0, 1.0]]), *turns)
    shocks = jnp.array([level_sd, slope_sd, *[season_sd] * 4])
    start = jnp.array([size, level_sd + noise + 10 * slope_sd, *[season_size / 2**0.5] * 4])
    kalman(y, move, jnp.diag(shocks**2), jnp.array([1.0, 0.0] * 3), noise**2, jnp.diag(start**2))


def sunspots(y: Array) -> None:
    """`ARMA(2, 1)`. The state is the mean, a stationary autoregression and its lag."""
    first, second, ma = (
        numpyro.sample(name, dist.Uniform(-1.0, 1.0)) for name in ("ar_partial[0]", "ar_partial[1]", "ma_partial")
    )
    sigma = numpyro.sample("sigma", dist.LogNormal(0.0, 7.0))
    size = jnp.exp(numpyro.sample("log_mean_size", dist.Normal(jnp.log(10 * sigma), 4.0)))
    move = jnp.array([[1.0, 0.0, 0.0], [0.0, first * (1 - second), second], [0.0, 1.0, 0.0]])
    stationary = sigma**2 / ((1 - first**2) * (1 - second**2)) * jnp.array([[1.0, first], [first, 1.0]])
    shocks = jnp.diag(jnp.array([0.0, sigma**2, 0.0]))
    kalman(y, move, shocks, jnp.array([1.0, 1.0, ma]), 0.0, block_diag(size**2, stationary))


def sv(y: Array) -> None:
    """`StochasticVolatility()`."""
    gamma, beta = (numpyro.sample(name, dist.Uniform(0.1, 0.9)) for name in ("gamma", "beta"))
    shocks = numpyro.sample(STATES, dist.Normal(jnp.zeros(len(y) + 1), 1.0))
    x = jax.lax.scan(lambda x, shock: (gamma * x + shock,) * 2, shocks[0] / jnp.sqrt(1 - gamma**2), shocks[1:])[1]
    numpyro.sample("y", dist.Normal(0.0, beta * jnp.exp(x / 2)), obs=y[:, 0])


def predator_prey(y: Array) -> None:
    """`PredatorPrey()`. The states are drawn about their observations, so all steps' flows are solved at once."""
    ends = {"r": (0.1, 1.1), "K": (110.0, 130.0), "a": (20.0, 30.0), "s": (0.1, 1.1), "u": (0.0, 1.0), "v": (0.0, 1.0)}
    r, capacity, a, s, u, v = (numpyro.sample(name, dist.Uniform(*pair)) for name, pair in ends.items())

    def rate(x: Array) -> Array:
        prey, predators = x.T
        eaten = prey * predators / (a + prey)
        return jnp.stack([r * prey * (1 - prey / capacity) - s * eaten, u * (eaten - v * predators)], 1)

    def runge_kutta(x: Array, h: Array) -> tuple[Array, None]:
        k1 = rate(x)
        k2 = rate(x + h / 2 * k1)
        k3 = rate(x + h / 2 * k2)
        return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + h * k3)), None

    # The observation's density is symmetric in the state and the data, so it serves as the states' own.
    centres, sds = jnp.concatenate([jnp.array([[50.0, 5.0]]), y]), jnp.array([1.0] + [2.0] * len(y))
    x = numpyro.sample(STATES, dist.Normal(centres, sds[:, None]))
    moved = jax.lax.scan(runge_kutta, x[:-1], jnp.full(20, 0.1))[0]
    numpyro.factor("transitions", dist.Normal(moved, 2.0, validate_args=False).log_prob(x[1:]).sum())


MODELS: dict[str, Callable[[Array], None]] = {
    model.__name__: model for model in (nile, sunspots, co2, sv, predator_prey)
}


def sample(name: str, y: Array, seed: int) -> dict[str, Any]:
    """Run one chain on the model with this name."""
    began = time.process_time()
    kernel = NUTS(MODELS[name], dense_mass=name not in ("sv", "predator_prey"), init_strategy=init_to_median)
    chain = MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
    chain.run(jax.random.PRNGKey(seed), y, extra_fields=("diverging",))
    draws = {key: np.asarray(values) for key, values in chain.get_samples().items() if key != STATES}
    return {
        "seconds": time.process_time() - began,
        "effective": min(float(effective_sample_size(values[None])) for values in draws.values()),
        "divergences": int(chain.get_extra_fields()["diverging"].sum()),
        "moments": {key: [values.mean(), values.std()] for key, values in draws.items()},
    }


if __name__ == "__main__":
    numpyro.enable_x64()
    numpyro.set_platform("cpu")
    print(json.dumps(sample(sys.argv[1], jnp.array(json.load(sys.stdin)), int(sys.argv[2]))))
