"""The command `inspect`."""

import os

from ...data.reading import DataOptions
from ...data.writing import panel_to_csv, series_to_csv
from ..console import show_csv
from ..flags import Options, pick
from ..jobs import jobs


def inspect(options: Options) -> None:
    """A panel is printed in long format. Each of its series is standardised alone, as `fit` does."""
    reading = DataOptions(**pick(DataOptions, options))
    found = jobs([os.path.expanduser(options["file"])], reading)
    if found[0].rows is None:
        show_csv(series_to_csv(found[0].read(None)))
    else:
        show_csv(panel_to_csv({job.name: job.read(None) for job in found}))
