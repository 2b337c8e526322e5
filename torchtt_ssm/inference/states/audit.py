"""The audit for a lost mode of the state, which no weights and no error at a filter's own points can show.

While the transition and the likelihood are log-concave, so is the posterior, and it has one mode. Each online step
therefore looks at log f along a ray of x_{t-1}, and at log g along a ray of x_t. A row is suspect when

- one of them is convex enough to outweigh the Gaussian prior on its ray, so that a second mode may have arisen; or
- one of them is convex anywhere, as under heavy tails, and the observations have been surprising since. A rival mode
  gains on the present one by at most that surprise, which is summed as in a CUSUM test.

The audit runs the grid filter at a few suspect rows, from well before the present step. Its likelihood and its moments
must agree with those of the filter that is audited.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from ...models.datum import Datum
from .finite.grid.filter import CARE, MORE_CARE, GridFilter
from .problem import Problem
from .protocol import Accuracy, Moments, Unsuited, even
from .scalar import ScalarModel

RAY_POINTS = 8  # on each side
NEAR = 4.0  # in sds: the end of the even ray of x_{t-1}, and how far out a second mode would have mass at once
FAR = 30.0  # the end of the ray of x_t, each of whose points is twice as far out as the last
CONVEX = 0.5  # nats below the chord of its neighbours, from which a point shows that a density is not log-concave
USUAL_SURPRISE, MOST_SURPRISE = 1.5, 3.0  # nats of a step, and of the sum beyond that
SUSPECT = 0.1  # the share of one series' rows from which they are audited
AUDITED_ROWS = 8
AUDITED_STEPS = 16  # at the least. In these, a grid's tails forget that they began as a Gaussian's
TOLERANCE = 1e-4  # of the grid's steps
AGREEMENT = 0.05  # on average: in nats, in sds for a mean, and relative for an sd


class Gaussians(NamedTuple):
    """Where the states of one step lie, at n rows."""

    means: Tensor  # (2, n) of x_{t-1} and x_t, before the step's observation
    sds: Tensor  # (2, n)
    filtered: Tensor  # (n,) the mean of x_t after it


class Claim(NamedTuple):
    """What the audited filter holds at step `t`, at the rows `theta`.

    `earlier` takes a new grid filter and its rows. It gives that filter the audited one's law at least `AUDITED_STEPS`
    back, and returns it with the log-likelihood up to there.
    """

    t: int
    theta: Tensor
    log_likelihood: Tensor
    moments: Moments
    earlier: Callable[[GridFilter, Tensor], tuple[GridFilter, Tensor]]


@dataclass(frozen=True, eq=False)
class Audit:
    """The surprise (n,) so far; and the last audit's rows, with the grid filter and its log-likelihood there."""

    surprise: Tensor | None = None
    rows: Tensor | None = None
    grid: GridFilter | None = None
    log_likelihood: Tensor | None = None

    def after(
        self,
        problem: Problem,
        model: ScalarModel,
        datum: Datum,
        laws: Gaussians,
        relevance: Tensor,
        claim: Callable[[], Claim],
    ) -> "Audit":
        """After one more step, and after an audit if that is due.

        Raises:
            Unsuited: If the grid disagrees.
        """
        audit = replace(self, surprise=self._surprise(model, datum, laws))
        assert audit.surprise is not None
        weights = relevance * (audit.surprise > MOST_SURPRISE)
        # The rows of a panel belong to many series, and any one of these may have lost a mode.
        least = SUSPECT if datum.shared else SUSPECT * AUDITED_ROWS / len(relevance)
        return audit._passed(problem, claim(), weights, datum.shared) if float(weights.sum()) > least else audit

    def _surprise(self, model: ScalarModel, datum: Datum, laws: Gaussians) -> Tensor:
        (before, predicted), (before_sd, predicted_sd), after = laws
        offsets, shares, limits = _rays(after.device)
        moved = model.transition(datum, torch.addcmul(before, before_sd, offsets[0])).log_prob(after)
        seen = model.log_likelihood(datum, torch.addcmul(after, predicted_sd, offsets[1]))
        values = torch.stack([moved, seen])
        bimodal, convex = (torch.lerp(values[:, :-2], values[:, 2:], shares).sub_(values[:, 1:-1]) > limits).any((1, 2))
        shift = (after - predicted).div_(predicted_sd)
        surprise = seen.nan_to_num(-torch.inf).amax(0).sub_(seen[RAY_POINTS]).addcmul_(shift, shift, value=0.5)
        if self.surprise is not None:
            surprise, convex = surprise.add_(self.surprise.clamp_max(MOST_SURPRISE)), convex | (self.surprise > 0)
        return surprise.sub_(USUAL_SURPRISE).clamp_min_(0).where(convex, 0.0).masked_fill_(bimodal, 2 * MOST_SURPRISE)

    def _passed(self, problem: Problem, claim: Claim, weights: Tensor, shared: bool) -> "Audit":
        rows, grid, total = self.rows, self.grid, self.log_likelihood
        if rows is None or grid is None or total is None or grid.t < claim.t - AUDITED_STEPS or not shared:
            count, sums = min(AUDITED_ROWS, len(weights)), weights.cumsum(0)
            levels = (torch.arange(count, dtype=sums.dtype, device=sums.device) + 0.5) * (sums[-1] / count)
            rows = torch.searchsorted(sums, levels).clamp_max_(len(sums) - 1)
            careful = replace(GridFilter.start(problem, claim.theta[rows]), care=CARE * MORE_CARE)
            grid, total = claim.earlier(careful, rows)
        for datum in problem.data[grid.t : claim.t]:
            grid, found = grid.advance(problem, datum.select(rows), Accuracy(TOLERANCE, even(rows)))
            total = total + found.log_likelihood
        mean, variance, _ = grid.moments(problem)
        gaps = [
            total - claim.log_likelihood[rows],
            ((claim.moments.mean[rows] - mean) / variance.sqrt())[:, 0],
            (claim.moments.variance[rows] / variance).log()[:, 0] / 2,
        ]
        if float(torch.stack(gaps).nan_to_num(0.0).abs().amax(0).clamp_max(1).mean()) > AGREEMENT:
            raise Unsuited(f"at step {claim.t} a grid finds mass of the state that it lacks, as in another mode")
        return Audit(self.surprise, rows, grid, total)


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def _rays(device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The two rays (2, P, 1), each inner point's place between its neighbours, and the limits (2, 2, P - 2, 1).

    A point may lie so far below its neighbours' chord. The first limit allows for a standard normal prior along the
    ray, and holds only where that has mass.
    """
    numbers = torch.arange(-RAY_POINTS, RAY_POINTS + 1, dtype=torch.float64, device=device)[:, None]
    offsets = torch.stack([numbers * (NEAR / RAY_POINTS), numbers.sign() * FAR * 2 ** (numbers.abs() - RAY_POINTS)])
    left, right = offsets.diff(dim=1)[:, :-1], offsets.diff(dim=1)[:, 1:]
    allowed = (left * right / 2).masked_fill(offsets[:, 1:-1].abs() > NEAR, torch.inf)
    return offsets, left / (left + right), CONVEX + torch.stack([allowed, 0 * left])
