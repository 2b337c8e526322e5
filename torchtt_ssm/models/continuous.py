"""Models in continuous time: from a drift and a diffusion to the transition over one gap."""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal, Normal

from ..numerics.cholesky import anywhere, semidefinite
from ..numerics.flows import Solution, check_substeps, moments, runge_kutta, standard_deviations
from ..numerics.internals import with_hidden_axes
from .bad_rows import note_failure
from .contract import ModelError, States
from .distributions.named import block, owner

SDS = 10.0  # The tolerance is a share of the distance that the mean moves, plus this many sds.
# Halving short substeps changes the mean by 15 times its error, and an sd by 3 times. Longer ones leave less room.
MEAN_CHANGE, SD_CHANGE = 10.0, 3.0
MOST_CURVATURE = 0.5  # sds, by which the terms that the linearisation drops may move a point
UNEVEN = 0.1 * math.sqrt(2)  # so that the substeps never keep time with a periodic force, which would hide their error


def discretize(
    drift: Callable[[Any], Any],
    x: Tensor | States,
    dt: Tensor | float,
    diffusion: Any = None,
    *,
    substeps: int = 2,
    max_substeps: int = 64,
    tolerance: float | None = 1e-3,
) -> Any:
    """What `transition` returns for dx = drift(x) dt + diffusion dW, in Itô's sense, over the time `dt`.

    The law is normal, with the moments of the equation linearised about its mean. Without a diffusion it has no noise.
    A row that cannot be integrated accurately is NaN, which fits, forecasts and simulations report.

    Args:
        drift: A function of a state like `x`, written in torch. It returns the rates of change (N, m), or for a named
            state a dictionary of them. The entries that it leaves out keep their values.
        x: The last state, plain or named.
        dt: The gap, which is usually `step.dt`.
        diffusion: The sd of each coordinate's noise in a unit of time, as a number or a tensor that broadcasts to
            (N, m); or a matrix (N, m, r) or (1, m, r) that loads r shared noises. For a named state it is a dictionary
            of these, without the entries that have no noise. It may also be a function of the state that returns this.
        substeps: How many Runge-Kutta steps to take in the gap at first. They are doubled until a row is accurate.
        max_substeps: The most that a gap may take.
        tolerance: The largest error of the mean, as a share of the distance that it moves plus 10 sds. An sd may be off
            by 10 times this share. None takes `substeps` equal steps, and checks nothing.

    Returns:
        A law for a plain state, and a dictionary with all the entries for a named one.
    """
    check_substeps(substeps, least=1 if tolerance is None else 2)
    if tolerance is not None:
        check_substeps(max_substeps, "max_substeps", least=substeps)
        if not tolerance > 0:
            raise ValueError(f"tolerance must be positive or None, got {tolerance!r}")
    if not (isinstance(dt, Tensor) or 0 <= dt < math.inf):
        raise ValueError(f"dt must be a finite time from 0, got {dt!r}")
    system = _System(drift, diffusion, x)
    gaps = block("discretize", "dt", dt, len(system.start), 1, system.start)
    if tolerance is None:
        return system.law(system.solve([gaps / substeps] * substeps))
    found, counts, failed = _refined(system, gaps, substeps, max_substeps, tolerance)
    if torch.is_grad_enabled():  # in a pass of its own, as a round that overflowed would make the gradients NaN
        most = int(with_hidden_axes(counts).max())
        found = _chosen(failed, found, system.solve(_lengths(gaps.masked_fill(failed, 0.0), counts, most)))
    return system.law(found._replace(mean=found.mean.masked_fill(failed, math.nan)))


def _lengths(gaps: Tensor, counts: Tensor | int, most: int) -> list[Tensor]:
    """Of `most` substeps, of which each row uses its first `counts`. They shrink evenly from the first to the last."""
    return [gaps * ((k < counts) * (1 + UNEVEN * (counts - 2 * k - 1) / counts) / counts) for k in range(most)]


@torch.no_grad()
def _refined(
    system: "_System", gaps: Tensor, substeps: int, most: int, tolerance: float
) -> tuple[Solution, Tensor, Tensor]:
    """Each row from the fewest substeps that are accurate for it, so that it does not depend on the other rows.

    Returns:
        The solution, each row's number of substeps (N, 1), and the rows (N, 1) that have no accurate solution.
    """
    start, counts = system.start, torch.full_like(gaps, substeps)
    undefined = ~system.rates(start).isfinite().all(1, keepdim=True)
    rough = system.solve(_lengths(gaps, substeps // 2, substeps // 2))
    found = fine = system.solve(_lengths(gaps, substeps, substeps), measure=True)
    pending = _inexact(fine, rough, start, tolerance) & ~undefined
    while 2 * substeps <= most:
        # A filter's far trial points overflow at any number of substeps, and are not worth the two dearest rounds.
        lost = ~fine.mean.isfinite().all(1, keepdim=True) & (4 * substeps >= most)
        if not anywhere(pending & ~lost):
            break
        substeps *= 2
        rough, fine = fine, system.solve(_lengths(gaps, substeps, substeps), measure=True)
        fine = fine._replace(mean=fine.mean.masked_fill(lost, math.nan))
        found, counts = _chosen(pending, fine, found), counts.masked_fill(pending, substeps)
        pending = pending & _inexact(fine, rough, start, tolerance)
    curved = _curved(found, start, tolerance) & ~pending
    note_failure("calls discretize at a state where the drift is not finite", undefined)
    note_failure(
        f"calls discretize over a gap that is not integrated accurately within max_substeps={most}, as it is long, or "
        "the drift is stiff or blows up; raise max_substeps",
        pending,
        unsolved=True,
    )
    note_failure(
        "calls discretize over a gap in which the noise spreads too far for a normal law; add missing rows within the "
        "gap, or write the transition as a simulator",
        curved,
        unsolved=True,
    )
    return found, counts, undefined | pending | curved


def _chosen(rows: Tensor, one: Solution, other: Solution) -> Solution:
    """The `one` solution at the `rows` (N, 1), and the `other` elsewhere."""
    masks = (rows, rows[:, 0], rows, rows)
    parts: Iterable[Any] = zip(one, other, masks, strict=True)
    return Solution._make(None if a is None else a.where(mask, b) for a, b, mask in parts)


def _allowance(sizes: Tensor, tolerance: float) -> Tensor:
    """The share `tolerance` of each size (N, m). The end of a long chain barely moves, and gets some of the largest."""
    return tolerance * sizes.add(sizes.amax(1, keepdim=True), alpha=tolerance)


def _inexact(fine: Solution, rough: Solution, start: Tensor, tolerance: float) -> Tensor:
    """The rows (N, 1) at which a solution is too far from the `rough` one, which took half as many substeps."""
    sizes, close = (fine.mean - start).abs(), fine.mean.isfinite()
    if fine.covariance is not None and rough.covariance is not None:
        sd = standard_deviations(fine.covariance)
        change = (sd - standard_deviations(rough.covariance)).abs()
        sizes, close = sizes + SDS * sd, close & sd.isfinite() & (change <= SD_CHANGE * _allowance(SDS * sd, tolerance))
    allowed = _allowance(sizes, tolerance).add(start.abs(), alpha=10 * torch.finfo(start.dtype).eps)
    close = close & (fine.overshoot <= allowed)  # two unstable solutions may agree by chance
    return ~(close & ((fine.mean - rough.mean).abs() <= MEAN_CHANGE * allowed)).all(1, keepdim=True)


def _curved(found: Solution, start: Tensor, tolerance: float) -> Tensor:
    """The rows (N, 1) at which the drift is far from linear within one sd of the mean."""
    if found.covariance is None:
        return torch.zeros_like(start[:, :1], dtype=torch.bool)
    sd = standard_deviations(found.covariance)
    allowed = MOST_CURVATURE * sd + _allowance((found.mean - start).abs() + sd, tolerance)
    return (found.curvature.abs() > allowed).any(1, keepdim=True)


class _System:
    """A user's drift and diffusion as functions of one tensor (N, m), which holds the entries that the drift moves.

    A plain state is the one entry "".
    """

    def __init__(self, drift: Callable[[Any], Any], diffusion: Any, x: Tensor | States) -> None:
        self._drift, self._diffusion, self._named = drift, diffusion, isinstance(x, States)
        if not (self._named or (isinstance(x, Tensor) and x.dim() == 2)):
            raise ModelError("discretize(drift, x, dt) needs the state as transition() got it, named or (N, m)")
        self._entries: dict[str, Any] = dict(vars(x)) if self._named else {"": x}
        moving = list(self._by_entry("drift", drift(x), self._entries)) if self._named else [""]
        if not moving:
            raise ModelError(f"drift() must give a rate for at least one of the entries {list(self._entries)}")
        ends = list(accumulate((self._entries[name].shape[1] for name in moving), initial=0))
        self._columns = {name: slice(*ends[k : k + 2]) for k, name in enumerate(moving)}
        self.start = _joined([self._entries[name] for name in moving])

    def _by_entry(self, source: str, returned: Any, allowed: Mapping[str, Any]) -> Mapping[str, Any]:
        if not self._named and not isinstance(returned, Mapping):
            return {"": returned}
        if not self._named:
            raise ModelError(f"the state has no names, so the {source} must be a tensor and not a dictionary")
        if not isinstance(returned, Mapping) or not returned.keys() <= allowed.keys():
            found = list(returned) if isinstance(returned, Mapping) else type(returned).__name__
            raise ModelError(f"the {source} must be a dictionary of some of the entries {list(allowed)}, got {found}")
        return returned

    def _view(self, x: Tensor) -> Any:
        if not self._named:
            return x
        return States(self._entries | {name: x[:, columns] for name, columns in self._columns.items()})

    def rates(self, x: Tensor) -> Tensor:
        """The drift (N, m)."""
        found = self._by_entry("drift", self._drift(self._view(x)), self._columns)
        return _joined([block("drift", name, found[name], len(x), self._width(name), x) for name in self._columns])

    def solve(self, lengths: list[Tensor], measure: bool = False) -> Solution:
        """Over substeps of these `lengths`, each (N, 1)."""
        if self._diffusion is None:
            return runge_kutta(self.rates, self.start, lengths, measure)
        return moments(self.rates, self._noise, self.start, lengths, measure)

    def _noise(self, x: Tensor) -> Tensor:
        """The covariance (m, m, N) of the noise in a unit of time."""
        given = self._diffusion(self._view(x)) if callable(self._diffusion) else self._diffusion
        found = self._by_entry("diffusion", given, self._columns)
        loadings = {name: value for name, value in found.items() if isinstance(value, Tensor) and value.dim() == 3}
        own = _joined([self._filled(name, 0.0 if name in loadings else found.get(name, 0.0)) for name in self._columns])
        covariance = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)[..., None] * own.square().mT.contiguous()
        if not loadings:
            return covariance
        noises = max(value.shape[2] for value in loadings.values())
        shared = _joined([self._filled(name, loadings.get(name, 0.0), noises) for name in self._columns])
        return covariance + (shared @ shared.mT).permute(1, 2, 0)

    def _width(self, name: str) -> int:
        return self._entries[name].shape[1]

    def _filled(self, name: str, value: Any, *noises: int) -> Tensor:
        """An entry of the diffusion as (N, k), or as (N, k, r) for r shared `noises`."""
        like, shape = self.start, (len(self.start), self._width(name), *noises)
        if isinstance(value, float | int):
            return like.new_full(shape, value)
        if isinstance(value, Tensor) and value.shape[2:] == noises:
            with suppress(RuntimeError):
                return value.to(like.dtype).expand(shape)
        found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        raise ModelError(
            f"{owner('diffusion', name)} must be a number, sds that broadcast to (N, {shape[1]}), or loadings "
            f"(N, {shape[1]}, r) with one r for all entries; got {found} for N = {shape[0]}"
        )

    def law(self, found: Solution) -> Any:
        """The normal law with these moments, in the form of the state."""
        mean, root = found.mean, None if found.covariance is None else semidefinite(found.covariance.permute(2, 0, 1))
        if not self._named:
            return _normal(mean, mean.new_zeros(len(mean), 1, 1) if root is None else root)
        entries: dict[str, Any] = {}
        for name, columns in self._columns.items():
            if root is None:
                entries[name] = mean[:, columns]
            elif columns.start == 0:
                entries[name] = _normal(mean[:, columns], root[:, columns, columns])
            else:
                entries[name] = partial(_conditional, mean, root, list(entries), columns)
        return entries | {name: value for name, value in self._entries.items() if name not in entries}


def _conditional(mean: Tensor, root: Tensor, earlier: list[str], columns: slice, new: States) -> Any:
    """The law of the `columns`, given the values of the `earlier` entries, which fill the columns before them."""
    values = _joined([new[name] for name in earlier])
    for j in range(columns.start):
        pivot = root[:, j, j, None]  # where it is zero, so is its whole column
        mean = mean.addcmul(root[..., j], (values[:, j, None] - mean[:, j, None]) / pivot.where(pivot != 0, 1.0))
    return _normal(mean[:, columns], root[:, columns, columns])


def _normal(mean: Tensor, root: Tensor) -> Normal | MultivariateNormal:
    if root.shape[-1] == 1:
        return Normal(mean, root[..., 0], validate_args=False)
    return MultivariateNormal(mean, scale_tril=root, validate_args=False)


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)
