"""The command `compare`."""

from pathlib import Path

from ...data.writing import frame_to_csv, text_cell
from ...results.canvas import png
from ...runs import comparing
from ...runs.storage import write
from ..console import show
from ..flags import Options


def compare(options: Options) -> None:
    found = comparing.compare(options["runs"])
    folder = Path(options["out"] or options["runs"][0]).expanduser()
    table, picture = folder / "comparison.csv", folder / "comparison.png"
    write(table, frame_to_csv(found.table.rename(index=text_cell).reset_index()), parents=True)
    write(picture, png(found.plot()))
    show(found, f"table: {table}", f"plot: {picture}")
