"""Finding the table among titles, headers and notes."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace

from ..names import INDEX_NAMES, time_word
from ..options import DataOptions
from ..series import DataError
from .cells import Cell, is_missing, is_number, is_truth, resembles_number
from .dates import resembles_date
from .table import Grid, Row, Table, name_of, positions, sample

_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|summe|mean|average|avg|median|min|max|count|std|sd)\W*", re.I)
_TOP = 200  # Rows in which the names of label columns are looked for.
_UNITS = re.compile(r"[(\[].*[)\]]|units?|", re.I)


def _kind(cell: Cell) -> str | None:
    return "number" if is_number(cell) or is_truth(cell) else "date" if resembles_date(cell) else None


class _Profile:
    """What a typical data row looks like: its width, and the kind of each column that holds numbers or dates.

    The columns `by` hold the labels of series. Their cells may read as anything, so they say nothing about a row.
    The label that is `asked` for is one, whatever it looks like.
    """

    def __init__(self, rows: list[Row], by: list[int], asked: str | None) -> None:
        self.by, self.asked = by, asked
        # A word such as Total is a label if several rows carry it there. So is a code such as MIN.
        words = Counter(cell for row in rows for j in by for cell in row.cells[j : j + 1])
        named = {cell for cell, count in words.items() if count > 1 or re.fullmatch(r"[A-Z]{2,3}", str(cell))}
        named |= {asked} if asked else set()
        some = sample(rows)
        rows = [row for row in some if any(_kind(cell) or str(cell).lower() == "nan" for cell in row.cells)]
        rows = rows or [row for row in some if all(map(is_missing, row.cells))]
        if not rows:
            raise DataError("found no rows of numbers; check --delimiter, and that cells hold no words or units")
        self.width = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
        self.kinds = {}
        for j, cells in enumerate(zip(*(row.cells for row in rows if len(row.cells) == self.width), strict=True)):
            counts = Counter(_kind(cell) for cell in cells if not is_missing(cell))
            if j not in by and any(cells) and counts[None] <= counts.total() / 2:
                self.kinds[j] = "date" if counts["date"] > counts["number"] else "number"
        self.kinds = self.kinds or {0: "number"}
        # A word that most rows carry, such as the ticker SUM, marks no total.
        labels = Counter(cell for row in rows for cell in set(row.cells) if _SUMMARY.fullmatch(str(cell)))
        self.labels = named | {cell for cell, count in labels.items() if 2 * count > len(rows)}

    def names_summary(self, cells: list[Cell]) -> bool:
        return any(_SUMMARY.fullmatch(str(cell)) and cell not in self.labels for cell in cells)

    def pick(self, row: Row) -> list[Cell]:
        return [row.cells[j] if j < len(row.cells) else "" for j in self.kinds]

    def has_values(self, row: Row) -> bool:
        return any(_kind(cell) == kind for cell, kind in zip(self.pick(row), self.kinds.values(), strict=True))

    def is_data(self, row: Row) -> bool:
        cells = self.pick(row)
        if self.names_summary(row.cells[: min(self.kinds) + 1]) and self.width > 1:
            return False
        if all(map(is_missing, cells)):
            return any(cells)
        return bool(_kind(cells[0])) or (is_missing(cells[0]) and self.has_values(row))

    def may_be_data(self, row: Row) -> bool:
        """Whether a row that is not plainly data could be data with a typing error."""
        cells = self.pick(row)
        if not row.used <= self.width <= len(row.cells):
            return False
        dates = [cell for cell, kind in zip(cells, self.kinds.values(), strict=True) if kind == "date"]
        if not self.has_values(row) and any(0 < len(str(cell)) < 4 and not is_missing(cell) for cell in dates):
            return False  # Too short for a damaged date: a row of types or of field widths.
        return self.has_values(row) or (any(cells) and all(is_missing(c) or resembles_number(c) for c in cells))

    def may_be_header(self, row: Row) -> bool:
        cells = self.pick(row)
        return len(row.cells) >= self.width and all(cell != "" for cell in cells[1:] or cells)


def find_table(grid: Grid, options: DataOptions, notes: list[str]) -> Table:
    """Set the header and the data apart. Rows above and below them are skipped, unless they could be data."""
    header_row = options.header
    rows = [row for row in grid.rows if row.used and row.number > (header_row or 0)]
    profile = _Profile(rows, _label_columns(grid, options), options.series)
    if 0 in profile.by and grid.comments:
        grid = _with_hash_labels(grid, profile)
        rows = [row for row in grid.rows if row.used and row.number > (header_row or 0)]
    first = _first_data(rows, profile)
    last = next(row for row in reversed(rows) if profile.is_data(row))
    above = [_uncomment(row, profile.width) for row in grid.rows if row.used and row.number < first.number]
    comments = [_uncomment(row, profile.width) for row in grid.comments if row.used and row.number < first.number]
    if header_row is None:
        header, above = _find_names(above, comments, profile, grid, first)
        if header is None:
            _check_headless(above, rows, first)
    else:
        header = next((row for row in above + comments if row.number == header_row), None)
        if header_row and header is None:
            raise DataError(f"--header {header_row} names a blank row")
        header = header and (_over_row_names(header, profile, grid, first) or header)

    if skipped := [row.number for row in grid.comments if header is None or row.number != header.number]:
        notes.append(f"skipped {len(skipped)} line(s) that start with #, from row {skipped[0]}")
    for row in above:
        if header is None or row.number != header.number:
            if (header is None or row.number > header.number) and profile.may_be_data(row):
                raise DataError(f"{row} is neither a header nor valid data; correct it, or check --header")
            notes.append(f"skipped {row} above the data")
    for row in rows:
        if row.number > last.number:
            if profile.may_be_data(row) and not profile.names_summary(row.cells):
                raise DataError(f"{row} may be a note or damaged data; correct it, or pass --last_row {last.number}")
            notes.append(f"skipped {row} below the data")

    # Blank rows from here on may be missing observations.
    start = max((row.number for row in grid.rows + comments if row.used and row.number < first.number), default=0)
    body = [row for row in grid.rows if start < row.number <= last.number]
    body = _without_remarks(body, len(header.cells) if header else profile.width, profile, notes)
    if bare := [row.number for row in grid.rows if row.number > last.number and row.cells and not row.used]:
        notes.append(f"skipped {len(bare)} empty row(s) below the data, from row {bare[0]}")
    if header and set(body[0].cells) <= {"-", ""}:  # A rule, "no units" or a gap: as unclear as a blank.
        body[0] = Row(body[0].number, [""] * len(body[0].cells))
    _check_widths(body, header, profile.width)
    return Table.of_rows(
        [name_of(cell) for cell in header.cells] if header else [""] * profile.width,
        body,
        grid.delimiter,
        grid.open_row,
    )


def _label_columns(grid: Grid, options: DataOptions) -> list[int]:
    """Where the columns of ``--by`` stand. The header is not yet known, so it is the first row that has their names."""
    if not options.label_columns:
        return []
    top = sorted(grid.rows[:_TOP] + grid.comments[:_TOP], key=lambda row: row.number)
    width = Counter(len(row.cells) for row in sample(grid.rows) if row.used).most_common(1)
    for row in top if width else []:
        names = [""] * (len(row.cells) == width[0][0] - 1) + [*map(name_of, row.cells)]  # R leaves out the first.
        found = [positions(names, key) for key in options.label_columns]
        if all(found) and len(names) >= width[0][0]:
            return [j for each in found for j in each]
    return []


def _with_hash_labels(grid: Grid, profile: _Profile) -> Grid:
    """Full rows with a label such as #2 are data. A # before a space or another row's label still marks a comment."""
    labels = {row.cells[0] for row in grid.rows if row.cells}

    def is_labelled(row: Row) -> bool:
        label = str(row.cells[0]).removeprefix("#")
        full = len(row.cells) == profile.width and profile.is_data(row)
        return full and (row.cells[0] == profile.asked or (not label.startswith(" ") and label not in labels))

    rows = sorted([*grid.rows, *filter(is_labelled, grid.comments)], key=lambda row: row.number)
    return replace(grid, rows=rows, comments=[row for row in grid.comments if not is_labelled(row)])


def _first_data(rows: list[Row], profile: _Profile) -> Row:
    """The first row with a value, or the first of the missing observations that lead up to it."""
    first = None
    for row in rows:
        first = (first or row) if profile.is_data(row) else None
        if first and profile.has_values(row):
            return first
    first = next((row for row in rows if profile.is_data(row)), None)
    if first is None:
        raise DataError("found no rows of numbers; check --delimiter and --header")
    return first


def _uncomment(row: Row, width: int) -> Row:
    """Remove the mark that `numpy.savetxt` puts before a header."""
    first = str(row.cells[0])
    if first == "#" and row.used > width:
        return Row(row.number, row.cells[1:])
    marked = first.startswith("# ") or (first.startswith("#") and first[1:].lower() in INDEX_NAMES)
    return Row(row.number, [first[1:].strip(), *row.cells[1:]]) if marked else row


def _find_names(
    above: list[Row], comments: list[Row], profile: _Profile, grid: Grid, first: Row
) -> tuple[Row | None, list[Row]]:
    """The header, and the rows above the data that did not go into its names. A comment serves if no other row can."""
    if levels := _levels(above, profile):
        varying = [row for row in levels if len(set(row.cells[1:])) > 1] or levels[:1]
        names = [" ".join(name_of(row.cells[j]) for row in varying) for j in range(1, profile.width)]
        return Row(above[-1].number, [above[-1].cells[0], *names]), above[: -1 - len(levels)]
    header = _find_header(above, profile)
    if header is None and above:
        header = _over_row_names(above[-1], profile, grid, first)
    if header is None or all(_UNITS.fullmatch(str(cell)) for cell in header.cells):
        fitting = [row for row in comments if row.used <= profile.width and not profile.may_be_data(row)]
        header = _find_header([row for row in fitting if not any(map(_kind, row.cells))], profile) or header
    return header, above


def _levels(above: list[Row], profile: _Profile) -> list[Row]:
    """The rows of names that pandas writes for columns with several levels, above a row with the index's name alone."""
    if len(above) < 3 or above[-1].used != 1 or not 1 < profile.width == len(above[-1].cells):
        return []
    levels: list[Row] = []
    for row in above[-2::-1]:
        if not profile.may_be_header(row) or row.number != above[-1].number - 1 - len(levels):
            break
        levels.insert(0, row)
    return levels if len(levels) > 1 else []


def _over_row_names(row: Row, profile: _Profile, grid: Grid, first: Row) -> Row | None:
    """A header that lacks a cell above the row names, as R writes it, with that cell put in.

    A number with an unquoted comma makes a row one cell longer too, so the first cells must look like row names.
    """
    if not 0 < row.used == len(row.cells) == profile.width - 1 or not all(row.cells) or any(map(_kind, row.cells)):
        return None
    name = str(row.cells[0])
    if (time_word(name) or name.lower() in INDEX_NAMES) and profile.kinds.get(1) != "date":
        named = grid.quoted and profile.kinds.get(0) != "date"
    else:
        dated_or_counted = profile.kinds.get(0) == "date" or first.cells[0] == "1"
        named = grid.quoted or profile.kinds.get(1) == "date" or (grid.delimiter != "," and dated_or_counted)
    return Row(row.number, ["", *row.cells]) if named else None


def _without_remarks(body: list[Row], width: int, profile: _Profile, notes: list[str]) -> list[Row]:
    """Drop words that follow the last column of a row whose other cells are all in their places."""
    cut = []
    for i, row in enumerate(body):
        if len(row.cells) > width and (extra := " ".join(map(str, row.cells[width:])).strip()):
            pairs = zip(profile.pick(row), profile.kinds.values(), strict=True)
            in_place = all(is_missing(cell) or _kind(cell) == kind for cell, kind in pairs)
            if in_place and not is_missing(extra) and re.fullmatch(r"#.*|[^\W\d]{4}\D*", extra):
                body[i] = Row(row.number, row.cells[:width])
                cut.append(row)
    if cut:
        notes.append(f"skipped the words after the last column in {len(cut)} row(s), as in {cut[0]}")
    return body


def _find_header(above: list[Row], profile: _Profile) -> Row | None:
    """The last full row above the data; one that names the index wins, and a row of units or of types loses."""
    full = [row for row in above if profile.may_be_header(row)]
    named = [row for row in full if any(str(cell).lower() in INDEX_NAMES for cell in row.cells)]
    worded = [row for row in full if not all(_UNITS.fullmatch(str(cell)) for cell in row.cells)]
    if not full:
        return None
    header = (named or worded or full)[-1]
    before = next((row for row in worded if row.number == header.number - 1), None)
    if not named and before and _distinct(before) and not any(map(_kind, before.cells)):
        timed = any(time_word(str(cell)) for cell in before.cells)
        header = before if not _distinct(header) or (timed and any(map(resembles_number, header.cells))) else header
    # Names such as 'Series 1' only resemble numbers.
    numbered = len(above) == 1 and all(re.fullmatch(r"[^\W\d]{4,} \d\d?", str(cell)) for cell in header.cells)
    if profile.may_be_data(header) and not numbered and (not named or header is not full[-1]):
        raise DataError(f"{header} holds a damaged value; if it is the header, pass --header {header.number}")
    return header


def _distinct(row: Row) -> bool:
    return len(set(row.cells[: row.used])) == row.used


def _check_headless(above: list[Row], rows: list[Row], first: Row) -> None:
    if above and sum(cell != "" for cell in above[-1].cells) > 1:
        raise DataError(
            f"{above[-1]} does not name each of the {len(first.cells)} columns of row {first.number}; "
            "check --delimiter and the quotes around numbers with commas, or pass --header 0 if it is a title"
        )
    # pandas writes 0, 1, 2, ... as the names of unnamed columns.
    names = [name_of(cell) for cell in first.cells[first.cells[0] == "" :]]
    fractions = any(re.search(r"[.,]\d*[1-9]", str(cell)) for row in sample(rows) for cell in row.cells)
    if fractions and names == [str(j) for j in range(len(names))]:
        raise DataError(f"{first} may be the header or data; pass --header {first.number} or --header 0")


def _check_widths(body: list[Row], header: Row | None, typical: int) -> None:
    width, named = (len(header.cells), header.used) if header else (typical, typical)
    for row in body:
        if row.used and (len(row.cells) < named or (len(row.cells) > width and row.used > named)):
            raise DataError(
                f"{row} has {len(row.cells)} cell(s), but the table has {named} column(s); "
                "correct it, or check --delimiter, --header and --last_row"
            )
