"""The learner that the command line drives."""

from collections.abc import Mapping
from typing import Any

from ..data.header import Header
from ..inference.estimate import Sampler
from .learner import SequentialLearner
from .run import Setup


class ManagedLearner(SequentialLearner):
    """A learner with what the command line needs beyond the public interface."""

    @property
    def setup(self) -> Setup:
        return self._setup

    @property
    def header(self) -> Header | None:
        """That of the steps so far, if there are any."""
        return self._started().header if self.t else None

    @property
    def seconds(self) -> float:
        """The time spent on learning so far."""
        return self._started().seconds

    def describe(self, config: Mapping[str, Any]) -> None:
        """Add what only the caller knows, such as the source of the data, to the run's configuration."""
        if self._recorder is not None:
            self._recorder.config |= config

    def draw_with(self, sampler: Sampler | None) -> None:
        """Let `sampler` draw the paths at the end of `fit`."""
        self._sampler = sampler
