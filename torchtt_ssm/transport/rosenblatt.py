"""The Knothe-Rosenblatt map of weight(x) (train(x)^2 + defensive), for a right-orthonormal train.

Each conditional is tabulated on the basis' partition and joined linearly in the unit coordinate. That density is
inverted in closed form, and it is the one reported, so a draw's log-density is exact for the sampler.
"""

import torch
from torch import Tensor

from ..tt.kernels import contract
from ..tt.train import Train

EDGE = 2.0**-53
BLOCK_ELEMENTS = 2**19  # on a CPU, keeps the intermediate arrays in cache
DEVICE_BLOCK_ELEMENTS = 2**25


def rosenblatt(
    train: Train, defensive: float, given: Tensor, values: Tensor, *, invert: bool, start: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Map the k coordinates that follow the j in `given` (N, j): points to uniforms, or back if `invert`.

    `values` is (N, k). Returns the mapped values and each coordinate's conditional log-density, both (N, k) in
    float64. `start` (first rank, N) selects a member of a family of trains.
    """
    like, first = train.cores[0], given.shape[1]
    active = range(first, first + values.shape[1])
    forms = [_form(train.cores[k].transpose(1, 2) @ train.bases[k].tables(like).at_edges) for k in active]
    width = max(max(core.shape[0] * min(core.shape[1:]) for core in train.cores), *(f.shape[-1] for f in forms))
    rows = max((BLOCK_ELEMENTS if like.device.type == "cpu" else DEVICE_BLOCK_ELEMENTS) // width, 256)
    mapped, densities = [], []
    for low in range(0, max(len(values), 1), rows):
        block = slice(low, low + rows)
        left = train.partial(given[block], None if start is None else start[:, block])
        results = []
        for k, form, value in zip(active, forms, values[block].double().unbind(1), strict=True):
            basis = train.bases[k]
            table = _tabulate(left, form).clamp_min(0).add_(defensive)
            edges = basis.tables(like).edges
            if invert:
                unit, density = _inverse(table, edges, value)
                x = output = basis.domain.from_unit(unit.clamp(EDGE, 1 - EDGE))
            else:
                x = value
                output, density = _forward(table, edges, basis.domain.to_unit(x))
            results.append((output, density.log() + basis.domain.log_weight(x)))
            if k != active[-1]:
                left = contract(left, basis(basis.clip(x.to(like.dtype))), train.cores[k])
        mapped.append(torch.stack([output for output, _ in results], 1))
        densities.append(torch.stack([density for _, density in results], 1))
    return (mapped[0], densities[0]) if len(mapped) == 1 else (torch.cat(mapped), torch.cat(densities))


def _pairs(left: Tensor) -> Tensor:
    """left[a] left[a + shift], cyclically, for shifts up to half the rank: every pair, at half the cost."""
    rank = len(left)
    shifted = torch.cat([left, left[: rank // 2]]).unfold(0, rank, 1).movedim(-1, 1)
    return (shifted * left).flatten(0, 1)


def _form(at_edges: Tensor) -> Tensor:
    """From a core at the partition, (rank, next rank, G), the array that `_tabulate` multiplies by."""
    rank, following, _ = at_edges.shape
    if following == 1:
        return at_edges
    counts = at_edges.new_full((rank // 2 + 1, 1), 2.0)
    counts[:: rank // 2 if rank % 2 == 0 else rank] = 1.0  # these shifts already hold both orders of each pair
    return _pairs(at_edges).sum(1) * counts.expand(-1, rank).reshape(-1, 1)


def _tabulate(left: Tensor, form: Tensor) -> Tensor:
    """The squared norm of left @ core at every point of the partition, (N, G)."""
    return (left.T @ form[:, 0]).square() if form.dim() == 3 else _pairs(left).T @ form


def _cumulative(table: Tensor, edges: Tensor) -> Tensor:
    """The mass up to the end of each cell, (N, cells) in float64."""
    return ((table[:, 1:] + table[:, :-1]) * (edges.diff() / 2)).cumsum(1)


def _cell(table: Tensor, edges: Tensor, cumulative: Tensor, cell: Tensor) -> tuple[Tensor, ...]:
    """A cell's start, its width, the density at its start, the density's slope, and the mass before it."""
    following = cell + 1
    start, low, high = edges[cell], table.gather(1, cell).double(), table.gather(1, following).double()
    width = edges[following] - start
    return start, width, low, (high - low) / width, cumulative.gather(1, (cell - 1).clamp_min(0)) * (cell > 0)


def _forward(table: Tensor, edges: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
    cumulative, unit = _cumulative(table, edges), unit[:, None].contiguous()
    start, _, low, slope, before = _cell(table, edges, cumulative, torch.bucketize(unit, edges[1:-1]))
    density, total = low + slope * (unit - start), cumulative[:, -1:]
    return ((before + (low + density) / 2 * (unit - start)) / total)[:, 0], (density / total)[:, 0]


def _inverse(table: Tensor, edges: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    cumulative = _cumulative(table, edges)
    total = cumulative[:, -1:]
    mass = uniform[:, None] * total
    cell = torch.searchsorted(cumulative, mass).clamp_max(len(edges) - 2)
    start, width, low, slope, before = _cell(table, edges, cumulative, cell)
    rest = 2 * (mass - before)
    offset = torch.minimum(rest / (low + (low.square() + slope * rest).clamp_min(0).sqrt()), width)
    return (start + offset)[:, 0], ((low + slope * offset) / total)[:, 0]
