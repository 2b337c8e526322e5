"""Which rows of one series still need an accurate filter."""

from torch import Tensor

HOPELESS = 30.0  # nats behind the median row, from which a row no longer sets the cost of a pass
LOST = 300.0  # and from which no prior makes up for it, not even one that the data contradict by tens of sds


def lag(log_likelihood: Tensor) -> Tensor:
    """The log of each row's relevance: zero, until it is hopelessly behind. Far behind, its exponential is zero."""
    return (log_likelihood - log_likelihood.median()).add_(HOPELESS).nan_to_num_(-700.0).clamp_(-2000, 0)


def lost(log_likelihood: Tensor) -> Tensor:
    """Whether each of the rows, which were drawn from the posterior, is so far behind that it can have no weight."""
    return log_likelihood < log_likelihood.median() - LOST
