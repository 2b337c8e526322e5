"""The links of `chain.py` from a Gaussian filter, each in the subspace in which its state varies.

Step t has coordinates u_t of its own, which the filter's prediction makes standard normal:

    x_t = centre + basis u_t,       u_t = whitening (x_t - centre).

Usually u_t has as many coordinates as x_t. But a memory of hundreds of units that follows a few noisy coordinates
varies in few directions, and only the leading ones are kept (a reduced-rank square-root filter). What is left out makes
the twist less sharp, and biases nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .....models.calling.bound import BoundModel
from .....models.datum import Datum
from ...protocol import even
from ...vector import Rows
from ..algebra import Gaussian, eigh, identity, jittered_root, lower_inverse
from .chain import Link, Site
from .modes import other_share
from .observation import FULL_HESSIAN, fit
from .prediction import Form, Regression, regress
from .signals import find_signals

OTHER_MODE = 1e-3  # the share of the mass from which a mode counts, since later data may favour it
SPARE_RANK = 8  # the directions that a curved step keeps, beyond one for each coordinate of its noise


class Subspace(NamedTuple):
    centre: Tensor  # (n, m, 1)
    whitening: Tensor  # (n, r, m)

    def coordinates(self, x: Tensor) -> Tensor:
        """(n, r, P), of unconstrained states (n, m, P)."""
        return torch.baddbmm(self.whitening @ self.centre, self.whitening, x, beta=-1)


def widest_subspace(model: BoundModel) -> int:
    """The most coordinates that u_t has."""
    return model.noise_width(1) + SPARE_RANK if model.vast else model.state_dim


def about_filter(rows: Rows, data: Sequence[Datum | None], wary: bool = False) -> tuple[list[Link], list[Subspace]]:
    """The steps from 0 on, each in its own coordinates u_t. It needs no guess, and takes a state of any width.

    A `wary` filter ignores an observation that has a second mode, so that a twist cannot lead the particles past it.
    """
    links, subspaces, form = list[Link](), list[Subspace](), Form(0)
    previous = own = None  # the filtering law of x_{t-1}, and that of u_{t-1}
    for datum in data:
        now = rows.at(datum)
        step = regress(now, previous, form, sparing=True)
        basis, whitening = _subspace(step, rows.model)
        slope, loading = (whitening @ step.slopes).tensor_split([step.slopes.shape[2] - step.form.width], 2)
        residual = None if step.left is None else (left := whitening @ step.left) @ left.mT
        zero = torch.zeros_like(whitening[..., :1])
        offset = zero
        if own is not None:
            slope = torch.linalg.solve_ex(own.root, slope, left=False)[0]
            offset = -slope @ own.mean[..., None]
        site, own = _observed(now, step, basis, wary)
        links.append(Link(zero, offset, slope, loading, residual, site))
        subspaces.append(Subspace(step.mean[..., None], whitening))
        form = Form.of(rows.model) if previous is None else step.form
        previous = Gaussian(step.mean + (basis @ own.mean[..., None])[..., 0], basis @ own.root)
    return links, subspaces


def _subspace(step: Regression, model: BoundModel) -> tuple[Tensor, Tensor]:
    """The basis (n, m, r) and the whitening (n, r, m) of a prediction.

    The leading directions are the principal axes of the slopes, with each coordinate in its own sds.
    """
    slopes, (_, dim, sources), dtype = step.slopes, step.slopes.shape, model.dtype
    spread = slopes if step.left is None else torch.cat([slopes, step.left], 2)
    rank = min(sources, widest_subspace(model) if step.left is None else step.form.width + SPARE_RANK)
    if rank >= dim:
        root = jittered_root(spread @ spread.mT, step.mean, dtype)
        return root, lower_inverse(root)
    if not rank:  # a state without any noise so far gets one coordinate that does nothing
        return torch.zeros_like(step.mean[..., None]), torch.zeros_like(step.mean[:, None])
    sd = spread.norm(dim=2, keepdim=True)
    sd = sd.masked_fill(sd <= 8 * torch.finfo(dtype).eps * step.mean[..., None].abs(), torch.inf)
    values, axes = eigh((slopes / sd).mT @ (slopes / sd))
    values, basis = values[:, -rank:, None], slopes @ axes[..., -rank:]
    return basis, ((basis / sd.square()).mT / values).where(values > torch.finfo(dtype).eps ** 0.5, 0.0)


def _observed(rows: Rows, step: Regression, basis: Tensor, wary: bool) -> tuple[Site, Gaussian]:
    """The step's site and the filtering law of u_t. The site is the likelihood that would have this effect.

    The search for a few signals may overlook a faint one, so it is spared a linear step, whose twist can be exact.
    """
    (size, _, rank), predicted, invalid = basis.shape, Gaussian(step.mean, basis), step.invalid
    unit, relevance = identity(basis).expand(size, -1, -1), even(rows.theta)
    if not rows.observed:
        return Site(0 * unit, 0 * unit[..., :1], invalid), Gaussian(0 * unit[..., 0], unit)
    signals = find_signals(rows, predicted, relevance, 0 if step.left is None else min(rank // 2, FULL_HESSIAN))
    found, axes = fit(signals, relevance), unit if signals.basis is None else signals.basis
    (mean, root), one = found.law, identity(found.law.root)
    if wary:
        alone = other_share(signals, found.law, torch.ones_like(relevance)) < OTHER_MODE
        mean, root = mean * alone[:, None], root.where(alone[:, None, None], one)
    undo = torch.linalg.inv_ex(root)[0]
    precision = undo.mT @ undo
    error = rows.unless_ended((found.error + invalid).nan_to_num(1.0).clamp(0, 1))
    site = Site(axes @ (precision - one) @ axes.mT, axes @ (precision @ mean[..., None]), error)
    return site, Gaussian((axes @ mean[..., None])[..., 0], unit + axes @ (root - one) @ axes.mT)
