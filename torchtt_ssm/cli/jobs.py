"""From `--data` and `--by` to the series that are fitted alone, each with a name for its run folder."""

import glob
import hashlib
import os
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

from ..data.header import Header
from ..data.options import DataOptions
from ..data.reading import read_panel, read_series
from ..data.series import Series
from ..data.transforms import standardize
from ..runs.batch import RESERVED
from .console import say_notes
from .flags import Options, pick
from .values import NULLS

_PORTABLE = re.compile(r"(?!(con|prn|aux|nul|com\d|lpt\d)(\.|$))\w([\w.+-]{0,58}\w)?", re.I)  # on Windows too


@dataclass(frozen=True, eq=False)
class Job:
    """One series of a file. That of a long-format file comes with its rows, so that the file is read once."""

    name: str
    folder: str
    file: str
    reading: DataOptions
    rows: Series | None = None  # not standardised
    levels: Series | None = None  # the same before their transform, where a forecast needs them

    def read(self, run: Header | None, quiet: bool = False) -> Series:
        """The series, on the scale of the `run` that it continues."""
        stored = None if run is None else run.standardization
        if self.rows is not None:
            return standardize(self.rows, stored) if self.reading.standardize else self.rows
        series = read_series(self.file, self.reading, stored)
        say_notes(self.file, () if quiet else series.notes)
        return series

    def under(self, reading: DataOptions) -> "Job":
        """The same series, to be read anew with other flags."""
        return Job(self.name, self.folder, self.file, reading)


def expand(patterns: list[str]) -> list[str]:
    """The files, with each pattern that is not itself a file replaced by its matches in sorted order.

    The shells of Windows pass a pattern on as it is.
    """
    files = []
    for word in map(os.path.expanduser, patterns):
        if os.path.exists(word) or not re.search(r"[*?\[]", word):
            files.append(word)
        elif found := sorted(filter(os.path.isfile, glob.glob(word, recursive=True))):
            files += found
        else:
            raise ValueError(f"--data {word} is no file, and as a pattern it matches none")
    return files


def reading_of(options: Options, file: str) -> DataOptions:
    """The data flags. `--series null` chooses no series, unless the `file` has one with that label."""
    if (label := options["series"]) in NULLS:
        whole = DataOptions(**pick(DataOptions, options | {"series": None, "standardize": False}))
        options = options | {"series": label if whole.label_columns and label in read_panel(file, whole) else None}
    return DataOptions(**pick(DataOptions, options))


def jobs(files: list[str], reading: DataOptions, quiet: bool = False) -> list[Job]:
    """A job for each file, or under `--by` for each series of each file."""
    names, taken = file_names(files), set(RESERVED)
    if not reading.label_columns or reading.series is not None:
        return [Job(name, _file_folder(name, taken), file, reading) for name, file in zip(names, files, strict=True)]
    found = []
    for stem, file in zip(names, files, strict=True):
        panel = read_panel(file, replace(reading, standardize=False))
        say_notes(file, () if quiet else panel.notes)
        for label, series in panel.items():
            name = label if len(files) == 1 else f"{stem}-{label}"
            found.append(Job(name, folder_name(name, taken), file, replace(reading, series=label), series))
    return found


def folder_name(label: str, taken: set[str]) -> str:
    """The label itself if it is a free and portable name; else a likeness of it, made unique by its hash."""
    name = label
    while not _PORTABLE.fullmatch(name) or name.casefold() in taken:
        likeness = re.sub(r"\W+", "_", label)[:40]
        name = f"{likeness}-{hashlib.sha256(name.encode(errors='backslashreplace')).hexdigest()[:8]}"
    taken.add(name.casefold())
    return name


def _file_folder(name: str, taken: set[str]) -> str:
    """A file's name serves for a folder too, unless it is taken or is all dots, as the stem of `...csv` is."""
    return name if name.strip(". ") and name.casefold() not in taken else folder_name(name, taken)


def file_names(files: list[str]) -> list[str]:
    """A name for each file: its stem, or where stems repeat, its path from the folder that they share."""
    paths, alike = [Path(os.path.abspath(file)) for file in files], defaultdict(list)
    for path in paths:
        alike[path.stem.casefold()].append(path.parent)
    shared = {stem: os.path.commonpath(folders) for stem, folders in alike.items() if len(folders) > 1}
    names = [
        "-".join(path.relative_to(shared[stem]).parts) if (stem := path.stem.casefold()) in shared else path.stem
        for path in paths
    ]
    name, count = Counter(name.casefold() for name in names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"--data would write to {name} twice; name each file once")
    return names
