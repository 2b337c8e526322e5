"""Paths of a scalar state by the trains' conditional maps: Algorithm 4 of Zhao and Cui.

Each path has its own theta, and a Gaussian chain that is fitted there. The trains that correct the chain change slowly
with theta. They are therefore computed at a few of the rows, and regressed on polynomials of theta. All steps share
these rows, so one least-squares solution gives every step a train over (theta, u, v), whose first core holds the
polynomials' coefficients. Its square is the density of v given u, which is that of x_{k-1} given x_k.

Where the regression predicts rows that were left out badly, or where the rows are few, each row has trains of its own.
The density of every path is that of the maps that drew it, so any error here lowers the ESS and biases nothing.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import torch
from torch import Tensor

from ....models.datum import Datum
from ....models.steps import Steps
from ....transport.points import Uniforms
from ....transport.rosenblatt import rosenblatt
from ....tt import kernels
from ....tt.bases import Hermite
from ....tt.train import Train
from ..gaussian.chain import Approximation, Chain, approximate
from ..problem import Problem
from ..protocol import Trajectories, even
from ..rows import Rows
from ..scalar import ScalarModel, in_blocks
from .forward import Stretch, forward
from .guess import first_guess, log_start, mixed
from .marginal import DEFENSIVE

DESIGN_ROWS = 192  # at which the trains are computed, for the regression
ROWS_A_TERM = 4  # of that regression, at the least
REACH = 3.0  # in sds of the posterior. Further out, the polynomials of theta level off
STEP_SHARE = 1 / 3  # of the tolerance is asked of the trains, whose check points see less than all of their error
REGRESSION_SHARE = 6.0  # of the tolerance, up to which the regression's error is cheaper than trains at all rows
MOST_RANK = 12
OWN_NUMBERS, SHARED_NUMBERS = 200, 8  # kept for each row and step, with trains of its own and without


class _Conditionals(NamedTuple):
    """The trains over (u, v) of S consecutive steps. Each core has the steps along its first axis."""

    of_theta: Tensor | None  # (S, terms, rank), which gives the first rank; None if the rows are a batch axis
    of_u: Tensor  # (S, rank, K, next rank), or (S, n, 1, K, K)
    of_v: Tensor  # (S, next rank, K, 1)


def draw_paths(
    problem: Problem,
    data: Sequence[Datum],
    theta: Tensor,
    repeats: int,
    tolerance: float,
    uniforms: Uniforms,
    coordinates: Tensor | None,
    average: Chain | None,
) -> Trajectories:
    """As `StateFilter.paths`. `average` is a guess of the Gaussian chain."""

    each = STEP_SHARE * tolerance / len(data)

    def fitted(rows: slice, guess: Chain | None = None, rounds: int = 0) -> tuple[ScalarModel, Steps, Approximation]:
        model = ScalarModel(problem.model, Rows(theta[rows]))
        steps, relevance = Steps(problem.model, [datum.select(rows) for datum in data]), even(theta[rows])
        guess = guess or first_guess(model, steps.data, None, average, relevance)
        return (
            model,
            steps,
            approximate(model, steps, guess, log_start(model, None), relevance, problem.settings.memory_mb, rounds),
        )

    def stretches(model: ScalarModel, steps: Steps, gaussian: Approximation) -> Iterator[Stretch]:
        return forward(model, steps, gaussian, None, problem.settings, 0, each, even(model.rows.theta))

    def with_own_trains(rows: slice, source: Uniforms) -> Trajectories:
        model, steps, gaussian = fitted(rows)
        conditionals = []
        for stretch in stretches(model, steps, gaussian):
            of_u = _coefficients(stretch).permute(0, 3, 1, 2)[:, :, None]
            of_v = torch.diag(torch.ones_like(of_u[0, 0, 0, 0]))[..., None]
            conditionals.append(_Conditionals(None, of_u, of_v.expand(len(of_u), -1, -1, -1)))
        owners = torch.arange(len(model), device=theta.device).repeat_interleave(repeats)
        last = stretch.marginal(len(stretch.error) - 1).sample_whitened(owners, source.take(1))
        return _backward(model, gaussian.chain, conditionals, None, last, source)

    if coordinates is None or repeats > 1 or len(theta) < 2 * DESIGN_ROWS or not data[0].shared:
        return in_blocks(with_own_trains, len(theta), repeats, problem.rows(OWN_NUMBERS * len(data)), uniforms)

    terms, inverse, leverage = _design(coordinates)
    conditionals, error = [], terms.new_zeros(())
    # The trains belong to a Gaussian chain, so all rows must come by theirs in the same way.
    known = fitted(slice(DESIGN_ROWS))[2].chain
    design = fitted(slice(DESIGN_ROWS), mixed(known, inverse, terms[:, :DESIGN_ROWS]))
    for stretch in stretches(*design):
        values = _coefficients(stretch)
        solution = values @ inverse
        error += ((values - solution @ terms[:, :DESIGN_ROWS]) / (1 - leverage)).square().sum() / DESIGN_ROWS
        rank, accuracy = problem.settings.rank or MOST_RANK, math.sqrt(each) / 2
        first, of_u, of_v = kernels.decompose(solution.permute(0, 3, 1, 2), rank, accuracy, batch_dims=1)
        conditionals.append(_Conditionals(first[:, 0], of_u, of_v))
    if not float(error) <= REGRESSION_SHARE * tolerance and problem.settings.adapts:
        return in_blocks(with_own_trains, len(theta), repeats, problem.rows(OWN_NUMBERS * len(data)), uniforms)
    end = stretch.marginal(len(stretch.error) - 1)
    of_last = end.values.nan_to_num(1.0) @ inverse

    def with_shared_trains(rows: slice, source: Uniforms) -> Trajectories:
        model, _, gaussian = fitted(rows, mixed(known, inverse, terms[:, rows]), design[2].rounds)
        owners = torch.arange(len(model), device=theta.device)
        last = end._replace(values=of_last @ terms[:, rows]).sample_whitened(owners, source.take(1))
        return _backward(model, gaussian.chain, conditionals, terms[:, rows], last, source)

    return in_blocks(with_shared_trains, len(theta), 1, problem.rows(SHARED_NUMBERS * len(data)), uniforms)


def _coefficients(stretch: Stretch) -> Tensor:
    """(S, K, K, n): the root of the density of v given u, in the Hermite basis. A row that failed has the Gaussian."""
    roots = stretch.roots
    _, weights, analysis = Hermite(roots.shape[1]).tables(roots)[:3]
    roots = (roots / (weights @ roots.square()).sqrt_()[:, :, None]).nan_to_num_(1.0)
    analysis = analysis * weights.sqrt()
    return (analysis @ (analysis @ roots).flatten(2)).view_as(roots)


def _design(coordinates: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Polynomials (F, n) of standard normal `coordinates` (n, d) that are orthonormal over the design rows.

    Beside them come the matrix (rows, F) that gives a function's coefficients, and each design row's leverage.
    """
    u, dim = REACH * (coordinates.T.double() / REACH).tanh(), coordinates.shape[1]
    degree = max((k for k in (0, 1, 2, 3) if math.comb(dim + k, k) * ROWS_A_TERM <= DESIGN_ROWS), default=0)
    padded = torch.cat([torch.ones_like(u[:1]), u])
    factors = torch.tensor(list(combinations_with_replacement(range(dim + 1), max(degree, 1))), device=u.device)
    terms = padded[factors[: math.comb(dim + degree, degree)]].prod(1)
    known = terms[:, :DESIGN_ROWS]
    gram = known @ known.T / DESIGN_ROWS + 1e-9 * torch.eye(len(terms), dtype=u.dtype, device=u.device)
    terms = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram)[0], terms, upper=False)
    known = terms[:, :DESIGN_ROWS]
    return terms, known.T / DESIGN_ROWS, known.square().sum(0) / DESIGN_ROWS


def _backward(
    model: ScalarModel,
    chain: Chain,
    conditionals: list[_Conditionals],
    terms: Tensor | None,
    last: tuple[Tensor, Tensor],
    uniforms: Uniforms,
) -> Trajectories:
    """From the `last` state's whitened draws and their log-density back to x_0."""
    u, log_density = (part.view(len(model), -1) for part in last)
    path, k = u.new_empty(len(chain.mean), *u.shape), len(chain.slope)
    slope, rest = chain.slope[..., None], chain.rest[..., None]
    path[k] = u
    for of_theta, of_u, of_v in reversed(conditionals):
        basis = Hermite(of_v.shape[-2])
        for j in reversed(range(len(of_u))):
            k, train = k - 1, Train((basis, basis), (of_u[j], of_v[j]))
            shape, start = (
                ((*u.shape, 1), None) if of_theta is None or terms is None else ((-1, 1), of_theta[j].T @ terms)
            )
            v, term = rosenblatt(
                train, DEFENSIVE, basis.clip(u).view(shape), uniforms.take(1).view(shape), invert=True, start=start
            )
            u, log_density = (
                torch.addcmul(slope[k] * u, rest[k], v.view_as(u), out=path[k]),
                log_density + term.view_as(u),
            )
    log_density -= (chain.sd.log().sum(0) + chain.rest.log().sum(0))[:, None]
    return model.trajectories(path.mul_(chain.sd[..., None]).add_(chain.mean[..., None]), log_density)
