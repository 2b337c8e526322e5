"""One preconditioner after another."""

from dataclasses import dataclass

from torch import Tensor

from .preconditioners import Preconditioner


@dataclass(frozen=True, eq=False)
class Composition:
    """x = outer.color(inner.color(u))."""

    outer: Preconditioner
    inner: Preconditioner

    def whiten(self, x: Tensor) -> tuple[Tensor, Tensor]:
        between, first = self.outer.whiten(x)
        u, second = self.inner.whiten(between)
        return u, first + second

    def color(self, u: Tensor) -> tuple[Tensor, Tensor]:
        between, first = self.inner.color(u)
        x, second = self.outer.color(between)
        return x, first + second
