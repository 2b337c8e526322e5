"""Particles that each carry a Kalman filter of the coordinates that are linear given the others (Rao-Blackwell)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ....models.calling.bound import BoundModel
from ....models.datum import Datum
from ..gaussian.algebra import total
from ..kalman import roots
from ..kalman.roots import Cell
from ..protocol import Unsuited, even
from ..vector import Rows, normal
from .linear import REACHES, Split, Transition, still_linear
from .moving import advance, pick
from .twist import Aim, Proposal, Tilt


class Cloud(NamedTuple):
    """K particles of each of n rows. The coordinates `linear` of `x` are the means of a Gaussian."""

    x: Tensor  # (n, K, m), in natural units
    linear: tuple[int, ...] = ()
    root: Tensor | None = None  # (q, L, n K) of that Gaussian, as in `roots`

    @classmethod
    def unborn(cls, rows: Rows, count: int, linear: tuple[int, ...] = ()) -> "Cloud":
        """What step 0 starts from."""
        x = rows.model.like.new_zeros(len(rows.theta), count, rows.model.state_dim)
        root = x.new_zeros(0, len(linear), len(x) * count, dtype=torch.float64) if linear else None
        return cls(x, linear, root)

    def grouped(self, rows: int) -> "Cloud":
        return self._replace(x=self.x.view(rows, -1, self.x.shape[2]))

    def rows(self, block: slice) -> "Cloud":
        root = None if self.root is None else self.root.unflatten(2, self.x.shape[:2])[:, :, block].flatten(2)
        return Cloud(self.x[block], self.linear, root)

    @classmethod
    def join(cls, parts: Sequence["Cloud"]) -> "Cloud":
        roots = [part.root for part in parts if part.root is not None]
        return cls(torch.cat([part.x for part in parts]), parts[0].linear, torch.cat(roots, 2) if roots else None)

    def tidied(self) -> "Cloud":
        """With zeros where a particle of weight zero has no finite value."""
        root = None if self.root is None else self.root.nan_to_num(0.0, 0.0, 0.0)
        return Cloud(self.x.nan_to_num(0.0, 0.0, 0.0), self.linear, root)

    def pick(self, index: Tensor) -> "Cloud":
        """The particles `index` (n, J) of each row."""
        root = self.root
        if root is not None:
            root = root.unflatten(2, self.x.shape[:2]).gather(3, index.expand(*root.shape[:2], -1, -1)).flatten(2)
        return Cloud(pick(self.x, index), self.linear, root)

    def _spread(self, values: Tensor) -> Tensor:
        """From (L, n K) to the shape of `x`, in float64."""
        full = values.new_zeros(self.x.shape)
        full.flatten(0, 1)[:, list(self.linear)] = values.T
        return full

    def variance(self) -> Tensor | None:
        """(n, K, m) around each particle."""
        return None if self.root is None else self._spread(self.root.square().sum(0))

    def at(self, z: Tensor) -> Tensor:
        """States (n, K, m), for standard normal `z` (at least q, n K)."""
        if self.root is None:
            return self.x
        return (self.x + self._spread((self.root * z[: len(self.root), None]).sum(0))).to(self.x.dtype)

    def narrowed(self, linear: tuple[int, ...]) -> "Cloud":
        """With a draw in place of each Gaussian, so that fewer coordinates may be integrated from now on."""
        assert self.root is not None
        x = self.at(normal(self.root, len(self.root), self.root.shape[2]))
        return Cloud(x, linear, self.root.new_zeros(0, len(linear), self.root.shape[2]))


class Stepped(NamedTuple):
    cloud: Cloud
    log_likelihood: Tensor  # (n, K) of y_t, given the particle's path and the earlier data; NaN where undefined
    moved: Transition
    directions: Tensor | None  # of `roots.triangular`, if u was held and the root was reduced
    cells: list[Cell]
    pit: Tensor | None  # (n, K, k)


def _mapped(slopes: Tensor, root: Tensor) -> Tensor:
    """(q, k, n K), from each row's `slopes` (L, k, n) and `root` (q, L, n K)."""
    parts, slopes = root.unflatten(2, (slopes.shape[2], -1)), slopes[..., None]
    found = parts[:, :1] * slopes[0]
    for j in range(1, len(slopes)):
        found.addcmul_(parts[:, j : j + 1], slopes[j])
    return found.flatten(2)


def step(rows: Rows, cloud: Cloud, held: Tensor | None = None, tilt: Tilt | None = None, pit: bool = False) -> Stepped:
    """Draw u_t as the model says, or take that of `held` (n, K, m), and advance each particle's Kalman filter."""
    split, linear, (size, count, _) = Split(rows, cloud.linear), list(cloud.linear), cloud.x.shape
    assert cloud.root is not None
    moved = split.transition(cloud.x, held, tilt=tilt)
    slopes, reach = split.transition_slopes(cloud.x, moved)[:, linear].tensor_split([len(linear)])
    fresh = (reach[..., None] * moved.scale.view(-1, 1, size, count)).flatten(2)
    x, root, directions = moved.x, torch.cat([_mapped(slopes, cloud.root), fresh]), None
    if len(root) > len(linear):
        root, directions = roots.triangular(root, held is not None)
    cost, cells, cdf = 0 * total(x).flatten().double(), [], None
    if rows.datum is not None and not rows.datum.empty:
        (loc, scale), slopes = split.observation(x), split.observation_slopes(x)
        y, shift = rows.datum.y.double().expand(size, -1).T[..., None], None
        residuals = (y - loc.unflatten(1, (size, count))).flatten(1)
        if pit:
            sd = torch.addcmul(_mapped(slopes, root).square().sum(0), scale, scale).sqrt()
            cdf = torch.special.ndtr(residuals / sd).T.unflatten(0, (size, count))
        for i, residual in enumerate(residuals):
            line = slopes[:, i : i + 1]
            residual = residual if shift is None else residual - _mapped(line, shift[None])[0, 0]
            cell = Cell.of(_mapped(line, root)[:, 0], residual, scale[i])
            if rows.datum.present is not None:
                cell = cell.masked(y[i].isnan().expand(-1, count).flatten())
            move, root, paid = cell.condition(root)
            shift, cost = move if shift is None else shift + move, cost + paid + roots.LOG_ROOT_TWO_PI
            cells.append(cell)
        assert shift is not None
        for j, column in enumerate(linear):
            x[..., column] += shift[j].view(size, count)
    return Stepped(Cloud(x, cloud.linear, root), cost.neg_().view(size, count), moved, directions, cells, cdf)


class Advanced(NamedTuple):
    cloud: Cloud
    log_weights: Tensor  # (n, K), as in `Moved`
    predictive: Tensor  # (n, K) their part that is the transition over the proposal
    pit: Tensor | None = None  # (n, K, k) given each particle, if it has a Gaussian


def advanced(
    rows: Rows, cloud: Cloud, guide: Proposal | Aim | Tilt | None, z: Tensor | None = None, pit: bool = False
) -> Advanced:
    """As `particles.advance`, for any cloud. Only those with integrated coordinates follow a `Tilt`."""
    if cloud.linear:
        assert not isinstance(guide, Proposal | Aim)
        found = step(rows, cloud, None, guide, pit)
        log_ratio = found.moved.log_density.view_as(found.log_likelihood)
        log_weights = rows.unless_ended((log_ratio + found.log_likelihood).nan_to_num_(math.nan, math.nan, -math.inf))
        return Advanced(found.cloud, log_weights, log_ratio, found.pit)
    assert not isinstance(guide, Tilt)
    x, log_weights, log_ratio = advance(rows, cloud.x, guide, z)
    return Advanced(Cloud(x), log_weights, log_ratio)


def candidates(model: BoundModel) -> tuple[int, ...]:
    """The coordinates that may be linear: those that are not discrete, whole numbers, simulated or bounded."""
    if model.vast:
        return ()
    drawn = [bool({"count", "simulated"} & {*kinds}) for kinds in zip(model.kinds(0), model.kinds(1), strict=True)]
    ones = model.like.new_full((1, model.state_dim), -math.pi)
    free = ((model.natural(ones, 0) == ones) & (model.natural(ones, 1) == ones))[0].tolist()
    return tuple(j for j, count in enumerate(model.categories) if free[j] and not count and not drawn[j])


def checked(rows: Rows, cloud: Cloud, relevance: Tensor) -> Cloud:
    """The cloud, narrowed to the coordinates that are linear at the step of `rows`. `Unsuited` if none are left."""
    model = rows.model
    while any("noisy" in (model.kinds(0)[j], model.kinds(1)[j]) for j in cloud.linear):
        few = cloud.pick(torch.randint(cloud.x.shape[1], (len(cloud.x), len(REACHES)), device=cloud.x.device))
        variance = few.variance()
        assert variance is not None
        linear = still_linear(Split(rows, cloud.linear), few.x, variance.sqrt().to(few.x.dtype), relevance)
        if linear == cloud.linear:
            return cloud
        cloud = cloud.narrowed(linear)
    raise Unsuited("no coordinate with noise is linear and Gaussian given the others")


def linear_coordinates(rows: Rows, data: Sequence[Datum], linear: tuple[int, ...]) -> tuple[int, ...]:
    """Those of `linear` that are so at step 0 and at each of `data`. `Unsuited` if there are none."""
    relevance, cloud = even(rows.theta), Cloud.unborn(rows, len(REACHES), linear)
    for now in (rows, *map(rows.at, data)):
        cloud = checked(now, cloud, relevance)
        if cloud.linear != linear:  # the earlier steps must hold for fewer too
            return linear_coordinates(rows, data, cloud.linear)
        cloud = step(now, cloud).cloud
    return linear


def completed(rows: Rows, data: Sequence[Datum], linear: tuple[int, ...], lines: Tensor) -> tuple[Tensor, Tensor]:
    """A draw of v given the data and each of the `lines` (n, P, T + 1, m) of u, by the simulation smoother.

    Also the joint log-density (n, P) of these paths and the data, as the slopes have it. The model's own transition
    turns the noise into states, so a coordinate without noise is exactly what the model computes.
    """
    (size, count, _, dim), times = lines.shape, [rows, *map(rows.at, data)]
    cloud, record = Cloud.unborn(rows, count, linear), []
    for t, now in enumerate(times):
        cloud, _, moved, directions, cells, _ = step(now, cloud, lines[:, :, t])
        record.append((moved[1:], directions, cells))
    assert cloud.root is not None
    z, shifts = normal(cloud.root, len(cloud.root), 1, size * count), []
    density = z.new_zeros(size * count)
    for (noisy, scale, log_density), directions, cells in reversed(record):
        for cell in reversed(cells):
            z, error = cell.undo(z)
            density += roots.log_noise(error[0], cell.scale)
        if directions is not None:
            z = roots.widen(directions, z, normal(z, directions.shape[1], *z.shape[1:]))
        z, w = z.split([len(z) - len(noisy), len(noisy)])
        density += log_density + roots.log_noise(w[:, 0], scale).sum(0)
        shifts.append((noisy, (scale * w[:, 0]).T.to(lines.dtype)))
    x, paths = torch.zeros_like(lines[:, :, 0]), torch.empty_like(lines)
    for t, (now, (noisy, shift)) in enumerate(zip(times, reversed(shifts), strict=True)):
        full = lines.new_zeros(size * count, dim)
        full[:, noisy] = shift
        paths[:, :, t] = x = Split(now, linear).transition(x, lines[:, :, t], full.view_as(x)).x
    return paths, density.nan_to_num(math.inf, math.inf, math.inf).view(size, count)
