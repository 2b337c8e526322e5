"""When the train filter works harder."""

from dataclasses import dataclass, replace

from .....settings import Settings

HERMITE_SIZES = {1: (6, 8, 10, 12, 14, 17, 20), 2: (3, 4, 5, 6, 8, 10, 13)}  # by the state's coordinates
WIDE_SIZES = (2, 3, 4, 5, 6, 8)
FLAT_SIZES = (16, 24, 32, 48)  # for a basis whose weight is not Gaussian
RANKS = (6, 10, 16, 24, 36)
SCALAR_RANKS = (12, 20, 32, 64)
SWEEPS = 2  # a cross starts from the last step's fibres, so the second sweep is seldom needed
RANK_SHARE = 0.25  # of the error, from which the rank is raised and not the basis
SLACK = 100.0  # an error so far below its goal would meet it with the next smaller basis
WORST_FLOOR = 0.01  # a step that is worse is not settled, so the search goes on for it
FORGETTING = 0.8  # of the floor, at each step that meets it


@dataclass(frozen=True)
class Effort:
    """Rungs of the ladders above, carried from step to step."""

    basis: int = 1
    rank: int = 0
    floor: float = 0.0  # a squared error that the top of the ladders recently failed to beat

    def basis_size(self, settings: Settings, dim: int) -> int:
        sizes = _sizes(settings, dim)
        return sizes[min(self.basis, len(sizes) - 1)]

    def most_rank(self, settings: Settings, dim: int) -> int:
        return _ranks(settings, dim)[self.rank]

    def goal(self, tolerance: float) -> float:
        return max(tolerance, self.floor)

    def raised(self, error: float, rank_error: float, settings: Settings, dim: int) -> "Effort | None":
        """For another attempt at this step, or None if what limits it cannot grow."""
        if rank_error > RANK_SHARE * error:
            return replace(self, rank=self.rank + 1) if self.rank + 1 < len(_ranks(settings, dim)) else None
        return replace(self, basis=self.basis + 1) if self.basis + 1 < len(_sizes(settings, dim)) else None

    def following(self, error: float, tolerance: float, at_once: bool) -> "Effort":
        """For the next step, after one that reached `error`, perhaps `at_once`."""
        if error > self.goal(tolerance):
            return replace(self, floor=min(2 * error, WORST_FLOOR))
        eased = replace(self, floor=FORGETTING * self.floor if self.floor > tolerance else 0.0)
        easy = at_once and error < eased.goal(tolerance) / SLACK
        return replace(eased, basis=max(self.basis - 1, 0)) if easy else eased


def _sizes(settings: Settings, dim: int) -> tuple[int, ...]:
    if settings.basis_size:
        return (settings.basis_size,)
    return HERMITE_SIZES.get(dim, WIDE_SIZES) if settings.basis in (None, "hermite") else FLAT_SIZES


def _ranks(settings: Settings, dim: int) -> tuple[int, ...]:
    return (settings.rank,) if settings.rank else SCALAR_RANKS if dim == 1 else RANKS
