"""The command `inspect`."""

import os

from ...data.writing import panel_to_csv, series_to_csv
from ..console import show_csv
from ..flags import Options
from ..jobs import jobs, reading_of


def inspect(options: Options) -> None:
    """A panel is printed in long format. Each of its series is standardised alone, as `fit` does."""
    file = os.path.expanduser(options["file"])
    found = jobs([file], reading_of(options, file))
    if found[0].rows is None:
        show_csv(series_to_csv(found[0].read(None)))
    else:
        show_csv(panel_to_csv({job.name: job.read(None) for job in found}))
