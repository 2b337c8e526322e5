"""The log posterior of the parameters and the weights under the Gaussian filter, and products with its Jacobians."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...inference.states.gaussian.algebra import Gaussian
from ...models.calling.cohorts import Cohort
from .filtering import run_filter
from .unknowns import Unknowns

DIRECTIONS = 64  # that share one backward pass, whose memory grows with them


class Evaluation(NamedTuple):
    """The fields of `Filtered` for all windows at one point u, without their burn-ins and their padding.

    The Fisher information is J'J for the Jacobian J of the `innovations`. If `Filtered.normal` holds, these are the
    `moments`. Otherwise they are the `log_scores`, whose gradients' outer products estimate it for any law.
    """

    log_scores: Tensor  # (rows,)
    moments: Tensor  # (rows (n + n^2),)
    innovations: Tensor
    last: Gaussian  # a row for each window


class Objective:
    """For windows that are the members of these `cohorts`. Call it in the context of `scoring.differentiable`."""

    def __init__(self, unknowns: Unknowns, cohorts: Sequence[Cohort], burn_ins: Sequence[int]) -> None:
        self.unknowns, self.cohorts, self._scored = unknowns, cohorts, []
        device = unknowns.model.device
        for cohort in cohorts:
            steps = torch.arange(len(cohort.data), device=device)[:, None]
            counted = steps >= torch.tensor([burn_ins[k] for k in cohort.members], device=device)
            observed = torch.stack([~datum.y.isnan().all(1) for datum in cohort.data])
            self._scored.append((counted & observed).flatten().nonzero()[:, 0])
        self._order = torch.tensor([k for cohort in cohorts for k in cohort.members], device=device).argsort()
        self.rows = sum(map(len, self._scored))

    def __call__(self, u: Tensor) -> Evaluation:
        model, theta = self.unknowns.model, self.unknowns.theta(u[None])
        parts = self.unknowns.under(
            u, lambda: [run_filter(model, part.data, theta.expand(len(part.members), -1)) for part in self.cohorts]
        )
        pairs = list(zip(parts, self._scored, strict=True))
        log_scores = torch.cat([part.log_scores.flatten()[kept] for part, kept in pairs])
        moments = torch.cat([part.moments.flatten(0, 1)[kept] for part, kept in pairs]).flatten()
        last = Gaussian(*map(torch.cat, zip(*(part.last for part in parts), strict=True))).select(self._order)
        return Evaluation(log_scores, moments, moments if all(part.normal for part in parts) else log_scores, last)

    def log_posterior(self, u: Tensor) -> Tensor:
        """Up to a constant."""
        return self(u).log_scores.sum() + self.unknowns.log_prior(u)

    def jacobian(self, u: Tensor, of: str = "innovations") -> "Jacobian":
        """That of a field of the `Evaluation` at `u`, or of the last states' means if `of` is "last"."""
        u = u.detach().requires_grad_()
        with torch.enable_grad():
            found = self(u)
            values = found.last.mean.flatten() if of == "last" else getattr(found, of)
            return Jacobian(values + 0 * u[0], u)  # the values may depend on nothing


class Jacobian:
    """Products with J = d values / du, for many vectors in one pass.

    Only the recorded graph is batched, and never the user's code, which may therefore do whatever autograd allows.
    """

    def __init__(self, values: Tensor, u: Tensor) -> None:
        self.values, self._u = values, u

    @cached_property
    def _transposed(self) -> "Jacobian":
        """J'c is linear in c, so a backward pass through it multiplies by J."""
        c = torch.zeros_like(self.values, requires_grad=True)
        with torch.enable_grad():
            return Jacobian(torch.autograd.grad(self.values, self._u, c, create_graph=True)[0], c)

    def pulled(self, vectors: Tensor) -> Tensor:
        """J'c for each row c."""

        def one(c: Tensor) -> Tensor:
            return torch.autograd.grad(self.values, self._u, c, retain_graph=True)[0]

        found: Tensor = torch.func.vmap(one, chunk_size=DIRECTIONS)(vectors)
        return found

    def pushed(self, vectors: Tensor) -> Tensor:
        """J v for each row v."""
        return self._transposed.pulled(vectors)
