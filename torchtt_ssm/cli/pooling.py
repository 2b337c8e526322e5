"""From `--data` and `--by` to the one panel of `--pooled`."""

from dataclasses import dataclass, replace

from ..data.header import Header
from ..data.options import DataOptions
from ..data.panel import Panel
from .console import say
from .jobs import Job, jobs


@dataclass(frozen=True, eq=False)
class PooledJob:
    """It reads as a `Job` does. The series have the labels that they would have if each were fitted alone."""

    files: list[str]
    reading: DataOptions

    def parts(self, quiet: bool = False) -> dict[str, Job]:
        """The series by label, not standardised."""
        found = jobs(self.files, replace(self.reading, standardize=False), quiet)
        if len(parts := {job.name: job for job in found}) < len(found):
            twice = next(job.name for job in found if parts[job.name] is not job)
            raise ValueError(f"two series of --data have the label {twice!r}; rename one")
        return parts

    def under(self, reading: DataOptions) -> "PooledJob":
        return PooledJob(self.files, reading)

    def read(self, run: Header | None, quiet: bool = False) -> Panel:
        series = {name: job.read(None, quiet) for name, job in self.parts(quiet).items()}
        names = {part.names for part in series.values()}
        if len(names) > 1 and {len(columns) for columns in names} == {1}:  # with one column, no order is in doubt
            say("note: the files name their one observed column differently, so the results call it y1")
            series = {name: replace(part, names=("y1",)) for name, part in series.items()}
        panel = Panel(series)
        return panel.standardized(None if run is None else run.standardization) if self.reading.standardize else panel
