"""A matrix for each row, stored so that what the rows share, and what is zero, costs nothing."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

FEW_TERMS = 4  # up to which a sum is cheapest term by term
LOOPED_COLUMNS = 12  # up to which a call for each column beats a batched product and its two transpositions
SPARSE_STATES = 8  # from which copying the coordinates that are mere lags beats a dense product


@dataclass(frozen=True, eq=False)
class Matrix:
    """n matrices (k, m).

    Attributes:
        dense: (k, m, n), or (k, m, 1) if the rows share it.
        support: For each of its k lines, the columns that are not zero in every row.
        shared: (k, m), zero at `varying`; None if too many entries vary for that to pay.
        varying: The entries that differ between rows.
        lags: If most lines copy a coordinate, the runs of them: first line, first coordinate, length.
        mixed: The other lines.
    """

    dense: Tensor
    support: tuple[tuple[int, ...], ...]
    shared: Tensor | None = None
    varying: tuple[tuple[int, int], ...] = ()
    lags: tuple[tuple[int, int, int], ...] = ()
    mixed: Tensor | None = None

    @classmethod
    def general(cls, dense: Tensor) -> "Matrix":
        return cls(dense, (tuple(range(dense.shape[1])),) * len(dense))

    @classmethod
    def of(cls, dense: Tensor, common: list[list[float]]) -> "Matrix":
        """`common` holds the value of each entry that all rows share, and NaN elsewhere."""
        support = tuple(tuple(j for j, value in enumerate(line) if value != 0) for line in common)
        varying = tuple((i, j) for i, line in enumerate(support) for j in line if common[i][j] != common[i][j])
        width = dense.shape[1]
        if dense.requires_grad:  # a gradient is neither shared nor zero where the value is
            return cls.general(dense)
        if varying and (width <= 2 or len(varying) > 2 * width):
            return cls(dense.contiguous(), support)
        shared = dense.new_tensor(common).nan_to_num(0.0)
        matrix = cls(dense.contiguous() if varying else shared[..., None], support, shared, varying)
        if width < SPARSE_STATES:
            return matrix
        mixed, lags = [], [(-1, -1, 0)]
        for i, line in enumerate(support):
            first, source, length = lags[-1]
            if len(line) != 1 or common[i][line[0]] != 1:
                mixed.append(i)
            elif (i, line[0]) == (first + length, source + length):
                lags[-1] = first, source, length + 1
            else:
                lags.append((i, line[0], 1))
        if 2 * (len(mixed) + len(lags)) > len(common):
            return matrix
        return replace(matrix, lags=tuple(lags[1:]), mixed=torch.tensor(mixed, dtype=torch.long, device=dense.device))

    def abs(self) -> "Matrix":
        return replace(self, dense=self.dense.detach().abs(), shared=None if self.shared is None else self.shared.abs())

    def __call__(self, x: Tensor, more: Tensor | None = None) -> Tensor:
        """The products (q, k, n) with `x` (q, m, n), followed by `more` (r, k, n)."""
        count, width, rows = x.shape
        if self.shared is None or width == 1 or x.requires_grad:
            product = self._by_rows(x)
            return product if more is None else torch.cat([product, more])
        whole = x.new_empty(count + (0 if more is None else len(more)), len(self.shared), rows)
        product = whole[:count]
        if self.mixed is None:
            torch.bmm(self.shared.expand(count, -1, -1), x, out=product)
        else:
            for line, source, length in self.lags:
                product[:, line : line + length] = x[:, source : source + length]
            product.index_copy_(1, self.mixed, torch.bmm(self.shared[self.mixed].expand(count, -1, -1), x))
        for i, j in self.varying:
            product[:, i].addcmul_(x[:, j], self.dense[i, j])
        if more is not None:
            whole[count:] = more
        return whole

    def _by_rows(self, x: Tensor) -> Tensor:
        if x.shape[1] > LOOPED_COLUMNS:
            matrices = self.dense.permute(2, 1, 0).contiguous()
            return (x.permute(2, 0, 1).contiguous() @ matrices).permute(1, 2, 0).contiguous()
        product = x[:, :1] * self.dense[:, 0]
        for j in range(1, x.shape[1]):
            product.addcmul_(x[:, j : j + 1], self.dense[:, j])
        return product

    def line(self, i: int, x: Tensor) -> Tensor:
        """The products (..., n) of line `i` with `x` (..., m, n)."""
        columns, line = self.support[i], self.dense[i]
        if not 0 < len(columns) <= FEW_TERMS:
            return (x * line).sum(-2)
        total = x.select(-2, columns[0]) * line[columns[0]]
        for j in columns[1:]:
            total.addcmul_(x.select(-2, j), line[j])
        return total
