"""Fitting one slice at a given resolution, and measuring its error."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ....models.bound import finite
from ....settings import points_per_element
from ....transport.squared import log_weight
from ....tt.approximation import nodal_cores, points_at
from ....tt.bases import Basis, Lagrange
from ....tt.cross import cross
from ....tt.domains import Gaussian, Tailed
from ....tt.kernels import decompose
from ....tt.train import Train
from .frames import Frames, cells
from .slices import Slice
from .target import Prediction, Target

DENSE_LIMIT = 100_000
PROBES = 1024
BOX_TAIL = 1e-8
BOX_ZOOMS = 6
LARGEST_RATIO = 30.0  # in logs; a node whose frame is this far off must not take over the cross


class Fit(NamedTuple):
    slice: Slice
    increments: Tensor  # (n,) log p(y_t | y_1..y_{t-1}, theta), in float64
    rank_error: Tensor  # the squared error that a higher rank would remove


class Errors(NamedTuple):
    """For each node, (n,)."""

    squared: Tensor  # the squared L2 distance between the square roots of the slice and its target
    missed: Tensor  # the part of it that lies where the slice has next to no mass
    chi_squared: Tensor


def piecewise_basis(size: int) -> Lagrange:
    points = points_per_element(size)
    return Lagrange(size, Tailed(min(points / size, 0.25)), points)


def _slice(frames: Frames, basis: Basis, cores: list[Tensor]) -> tuple[Slice, Tensor]:
    """The slice for cores whose first mode runs over the nodes, and each node's norm."""
    first = cores[0][0]
    norms = torch.linalg.vector_norm(first, dim=1)
    loadings = (first / norms[:, None]).nan_to_num_(0.0)
    return Slice(frames, loadings, Train.interpolate([basis] * (len(cores) - 1), cores[1:])), norms


def _from_grid(log_mass: Tensor, frames: Frames, basis: Basis, rank: int, tolerance: float, relevance: Tensor) -> Fit:
    """From the log target times the quadrature weights, (n, K), on the whole grid of whitened nodes."""
    peak = log_mass.amax(1, keepdim=True)
    roots = (log_mass - peak).clamp_min_(-80.0).mul_(0.5).exp_()
    norms = torch.linalg.vector_norm(roots, dim=1, keepdim=True)
    increments = finite(peak.double().add(norms.double().log(), alpha=2).add_(frames.log_volume()))[:, 0]
    scaling = (relevance / relevance.max()).clamp_min_(1e-4).pow_(0.25)
    roots = roots.mul_(scaling[:, None] / norms).nan_to_num_(0.0)
    size, dim = basis.size, frames.mean.shape[1]
    if dim == 2 and size <= rank:  # so small a last core costs more to truncate than to keep whole
        first, middle = decompose(roots, rank, tolerance)
        cores = [first, middle.view(-1, size, size), torch.eye(size, dtype=roots.dtype, device=roots.device)[..., None]]
    else:
        cores = decompose(roots.view(-1, *[size] * dim), rank, tolerance)
    fitted, kept = _slice(frames, basis, cores)
    return Fit(fitted, increments, relevance @ (1 - (kept / scaling).square()))


def fit_in_frames(
    target: Target,
    frames: Frames,
    basis: Basis,
    rank: int,
    sweeps: int,
    tolerance: float,
    relevance: Tensor,
    start: Slice | None,
) -> Fit:
    """On the whole grid if it is small, else by a cross that starts from the fibres of `start`."""
    (count, dim), like = frames.mean.shape, frames.mean
    if dim == 2 or count * basis.size**dim <= DENSE_LIMIT:
        u, log_cells = cells(basis, dim, like.dtype, like.device)
        log_mass = target(frames.color(u), run=basis.size ** (dim // 2)) + log_cells
        return _from_grid(log_mass, frames, basis, rank, tolerance / 8, relevance)
    centre = target(frames.mean[:, None]).nan_to_num(neginf=0.0) + 0.5 * dim * math.log(2 * math.pi)

    def entries(index: Tensor) -> Tensor:
        rows, u = index[:, 0, 0], points_at([basis] * dim, index[..., 1:], like)
        ratio = target(frames.select(rows).color(u), rows) - centre[rows] - basis.domain.log_weight(u).sum(-1)
        return ratio.clamp_max(LARGEST_RATIO) / 2

    emphasis = (relevance / relevance.max()).clamp_min(1e-4).sqrt()
    emphasis = emphasis / emphasis.sum()
    warm = None if start is None else [(start.loadings * emphasis.sqrt()[:, None])[None], *nodal_cores(start.train)]
    weights = [emphasis, *[basis.tables(like).weights] * dim]
    cores, log_scale, error = cross(
        entries, weights, rank=rank, tolerance=tolerance / 2, sweeps=sweeps, start=warm, log=True
    )
    fitted, norms = _slice(frames, basis, cores)
    increments = 2 * (norms.double().log() + log_scale) - emphasis.log() + (centre + frames.log_volume())[:, 0]
    return Fit(fitted, finite(increments), like.new_full((), error**2))


def _on_box(target: Target, box: Tensor, basis: Basis) -> tuple[Tensor, Tensor]:
    """The log target times the quadrature weights, (n, size, size), and the grid lines (2, size) of a box (2, 2)."""
    tables = basis.tables(box)
    lines = box.mean(1, keepdim=True) + box.diff(dim=1) / 2 * tables.nodes
    spacing = tables.weights.log() - basis.domain.log_weight(tables.nodes)
    return target.on_product(*lines).add_(spacing[:, None] + spacing), lines


def find_box(target: Target, prediction: Prediction, relevance: Tensor, extent: Tensor | None) -> Tensor:
    """For a scalar state, the ends (2, 2) of the intervals that hold the mass of x_t and of x_{t-1}.

    The search starts from the range of the prediction and of the points `extent`.
    """
    emphasis = relevance.sqrt() * (relevance > 1e-6 * relevance.max())
    counted = (prediction.weights * emphasis[:, None] > BOX_TAIL)[..., None] & prediction.points.isfinite()
    low = torch.where(counted, prediction.points, math.inf).amin((0, 1))
    high = torch.where(counted, prediction.points, -math.inf).amax((0, 1))
    if extent is not None:
        low, high = torch.fmin(low, extent.amin(0)), torch.fmax(high, extent.amax(0))
    box = torch.stack([low - (high - low) / 5, high + (high - low) / 5], 1)
    basis = piecewise_basis(96)
    for _ in range(BOX_ZOOMS):
        log_mass, lines = _on_box(target, box, basis)
        pooled = (emphasis @ log_mass.flatten(1).softmax(1).nan_to_num(0.0)).view_as(log_mass[0]).double()
        cumulative = torch.stack([pooled.sum(1), pooled.sum(0)]).cumsum(1) / pooled.sum()
        ends = torch.stack([(cumulative < BOX_TAIL).sum(1) - 2, (cumulative < 1 - BOX_TAIL).sum(1) + 2], 1)
        box, before = lines.gather(1, ends.clamp(0, basis.size - 1)), box
        change = box.diff(dim=1) / before.diff(dim=1)
        if bool(((change > 0.3) & (change < 1.1)).all()):
            break
    return box


def fit_in_box(target: Target, box: Tensor, size: int, rank: int, tolerance: float, relevance: Tensor) -> Fit:
    """A piecewise basis in one frame for all nodes, where narrow, separated modes stay put as theta varies."""
    basis, count = piecewise_basis(size), len(relevance)
    frames = Frames(box.mean(1).expand(count, 2), torch.diag(box.diff(dim=1)[:, 0] / 2).expand(count, 2, 2))
    return _from_grid(_on_box(target, box, basis)[0].flatten(1), frames, basis, rank, tolerance / 4, relevance)


def fit_swapped(target: Target, fitted: Slice, relevance: Tensor) -> Slice:
    """The same density with x_{t-1} first, whose conditional is the particle filter's proposal."""
    target, frames, basis = replace(target, swapped=True), fitted.frames.swap(), fitted.train.bases[0]
    rank = 2 * max(fitted.train.ranks) + 2
    if isinstance(basis.domain, Tailed):
        centre, half = frames.mean[0], frames.root[0].diagonal()
        return fit_in_box(
            target, torch.stack([centre - half, centre + half], 1), basis.size, rank, 1e-3, relevance
        ).slice
    return fit_in_frames(target, frames, basis, rank, 2, 1e-3, relevance, None).slice


def measure(target: Target, fit: Fit, prediction: Prediction, mild: bool) -> Errors:
    """Compare a slice with its target at points that took no part in the fit.

    The prediction's points are blind to the fit, so they find the modes that the frames have missed. After a `mild`
    observation they also cover the target. Otherwise, more points are drawn in the frames.
    """
    fitted = fit.slice
    scale = fit.increments.to(fitted.loadings.dtype)[:, None]
    gain = finite(prediction.log_likelihood - scale).clamp_max_(LARGEST_RATIO)
    mass = (prediction.weights * gain.exp()).nan_to_num_(0.0)
    excess = (fitted.log_prob(prediction.points) - prediction.log_prior - gain).nan_to_num_(0.0).clamp_(-3, 3)
    missed = (mass * (excess < -2)).sum(1).clamp_max_(1)
    if not mild:
        mass, excess = _probe(target, fitted, scale)
    change = (0.5 * excess).expm1_()  # of the square root
    squared = (mass * change.square()).sum(1)
    chi_squared = (mass * (change + change / (1 + change)).square_()).sum(1)
    if not mild:
        squared, chi_squared = squared + missed, chi_squared + 4 * missed
    failed = fit.increments.isinf()
    return Errors(
        squared.nan_to_num_(1.0).clamp_max_(1).masked_fill_(failed, 1.0),
        missed,
        chi_squared.nan_to_num_(20.0).clamp_max_(20),
    )


def _probe(target: Target, fitted: Slice, scale: Tensor) -> tuple[Tensor, Tensor]:
    """At random points in the frames, the mass that each stands for, and the log of the slice over its target."""
    (count, dim), like, domain = fitted.frames.mean.shape, fitted.loadings, fitted.train.bases[0].domain
    if isinstance(domain, Tailed):
        shape = count, max(8 * PROBES // count, 32), dim
        u = domain.from_unit(torch.rand(shape, dtype=like.dtype, device=like.device).clamp_min(1e-6))
        log_reference = log_proposal = log_weight(fitted.train, u)
    else:
        width = 1 + 0.7 / dim
        u = width * torch.randn(count, max(PROBES // count, 8), dim, dtype=like.dtype, device=like.device)
        log_proposal = Gaussian().log_weight(u / width).sum(-1) - dim * math.log(width)
        log_reference = log_weight(fitted.train, u)
    exact = finite(target(fitted.frames.color(u)) - scale + fitted.frames.log_volume()).clamp_max(LARGEST_RATIO)
    approximate = fitted.ratio(u).log() + log_reference
    # Where the slice is far above its target, the same distance is expressed through the slice's own mass.
    exact = torch.maximum(exact, approximate - 6)
    return (exact - log_proposal).exp() / u.shape[1], (approximate - exact).nan_to_num(0.0).clamp_min(-3)
