import pytest

from tests.learning.support import Level, no_plots  # noqa: F401
from torchtt_ssm import SequentialLearner


@pytest.fixture
def make(device):
    """Makes a learner that is quick to finish."""

    def make(model=None, **options):
        return SequentialLearner(model or Level(), **{"device": device, "samples": 200, "progress": False} | options)

    return make
