"""The largest forecast, simulation or set of draws that is made. It loads without torch, for the command line."""

from collections.abc import Mapping
from math import prod
from operator import index

MAX_COUNT = 10_000_000  # of steps, of draws, or of series
MAX_NUMBERS = 1_000_000_000  # in one result, which is 8 GB in float64


def check_size(counts: Mapping[str, int], width: int = 2) -> None:
    """Refuse a request that is beyond the limits, by a `ValueError` that names its arguments.

    Args:
        counts: The length of each axis of the result, by the name that the user knows, as in
            `{"--horizon": 12, "--samples": 2000}`.
        width: The numbers that one draw holds for one step. Before the model is known, they are at least one state
            and one observation.
    """
    for name, count in counts.items():
        if not hasattr(count, "__index__"):
            raise ValueError(f"{name} must be a whole number, got {count!r}")
        if count < 1:
            raise ValueError(f"{name} must be at least 1, got {count}")
        if count > MAX_COUNT:
            raise ValueError(f"{name} must be at most the limit of {MAX_COUNT:,}, got {index(count):,}")
    numbers = width * prod(map(index, counts.values()))
    if numbers > MAX_NUMBERS:
        request = " by ".join(f"{name} {index(count):,}" for name, count in counts.items())
        raise ValueError(
            f"{request} gives {numbers:,} numbers, at {width} for each step of a draw, and the limit is "
            f"{MAX_NUMBERS:,}; ask for less, or for several parts with different seeds"
        )
