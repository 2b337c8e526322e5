"""What `infer` has found for each of many series."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.header import Header
from ..inference.forecast import Forecast
from ..models.calling.bound import BoundModel
from ..models.datum import Datum
from ..suggestions import refuse_unknown


class StateMoments(NamedTuple):
    """Of the states of B series at steps 1 to T, in natural units. After a series' end they are NaN.

    Attributes:
        mean: (B, T, m), as is `sd`.
        probabilities: (B, T, c), of each value of each discrete coordinate.
    """

    mean: Tensor
    sd: Tensor
    probabilities: Tensor


class Tail(NamedTuple):
    """What a series' tables and forecasts need of its data."""

    labels: Sequence[float]  # of its steps
    last: Datum
    gap: float  # the usual time between its latest steps


@dataclass(frozen=True, eq=False)
class Inferred:
    """The figures of B series, in the order of `series`. T is the length of the longest. Tensors are in float64."""

    series: tuple[str, ...]
    log_score: Tensor
    filtered: StateMoments
    smoothed: StateMoments
    error: Tensor
    reliable: Tensor
