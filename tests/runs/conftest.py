from tests.learning.conftest import make, no_plots  # noqa: F401
