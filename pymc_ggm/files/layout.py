"""Find the table in a file: its header, its first row of data, and its column of row names."""

from collections import Counter
from collections.abc import Iterable
from itertools import dropwhile, pairwise, takewhile
from typing import NamedTuple

from pymc_ggm.data.messages import Cure, listed, warn_about_data
from pymc_ggm.files.advice import Doubt, Option
from pymc_ggm.files.answers import is_answer, numbered
from pymc_ggm.files.cells import Cell, Row, Spelling, is_metadata, is_number, tidy_name
from pymc_ggm.files.labels import heads_row_names

# How much of the file's top is looked at: rows, or of a very wide file a few, and their cells.
_SURVEYED_ROWS, _SURVEYED_WIDE_ROWS, _SURVEYED_COLUMNS = 200, 8, 50
_WIDE = 5000

# What pandas and R call a column that had no name when they first read it.
_NO_NAME = {"Unnamed: 0", "...1", "row.names", "rownames"}


class Layout(NamedTuple):
    """Where a table lies.

    `names` has an entry for each field of a row: empty where the header has none.
    """

    names: list[str]
    first_line: int
    width: int
    label_column: int | None


def survey(rows: Iterable[Row], header: int | None) -> list[Row]:
    """The rows down to the header, and enough below it to show what the columns hold."""
    top: list[Row] = []
    n_rows = n_wide = 0
    for row in rows:
        # Of the metadata above a table, only the last line can be its header.
        if len(top) == 1 and top[0].line != header and _is_marked(top[0]) and _is_marked(row):
            top, n_rows, n_wide = [], 0, 0
        top.append(row)
        if row.line > (header or 0):
            n_rows, n_wide = n_rows + 1, n_wide + (len(row.cells) > _WIDE)
        if n_rows == _SURVEYED_ROWS or n_wide == _SURVEYED_WIDE_ROWS:
            break
    if not top:
        raise ValueError("the file is empty.")
    return top


def _is_marked(row: Row) -> bool:
    return is_metadata(row.cells[0])


def find_layout(top: list[Row], header: int | None, spelling: Spelling) -> Layout:
    """Lay out the top rows. `header` is the line of the names, 0 for none, or None to find it."""
    whole = {row.line: row for row in top}
    rows = _answers_as_numbers(_thinned(top), spelling)
    numeric = _numeric_columns([row for row in rows if row.line > (header or 0)], spelling)
    full = [row for row in rows if _share_of_numbers(row, numeric) > 0.5] or [
        row for row in rows if _share_of_numbers(row, numeric) > 0
    ]
    full = [row for row in full if row.line > (header or 0)]
    if not full:
        return _layout_of_words(top, header)
    width = Counter(len(whole[row.line].cells) for row in full).most_common(1)[0][0]
    above = [row for row in rows if row.line < full[0].line]
    wordy = [row for row in above if _is_wordy(row, numeric, spelling)]

    if header is None:
        heading = _find_heading(wordy, numeric) or _numbered_heading(full, numeric, spelling)
        if heading is None:
            warn_about_data(
                f"The file seems to have no header, so its columns are named V1 to V{width}. Pass "
                f"{Cure(header=0)} to confirm that, or {Cure(header=full[0].line)} if line "
                f"{full[0].line} holds the names."
            )
    else:
        heading = next((row for row in rows if row.line == header), None)
        if heading is None and header > 0:
            raise ValueError(f"{Cure(header=header)} is a blank line, not the line of the names.")

    if heading is None:
        names = [f"V{number}" for number in range(1, width + 1)]
        data = [row for row in above if len(whole[row.line].cells) == width and _has_numbers(row)]
        return Layout(names, (data or full)[0].line, width, None)

    def is_heading(row: Row) -> bool:
        # pandas puts the name of the row labels on a line of its own.
        is_corner = len(row.cells) == width > 1 and not any(whole[row.line].cells[1:])
        return not _has_numbers(row) and (row in wordy or (is_corner and len(wordy) > 1))

    units = list(takewhile(is_heading, (row for row in above if row.line > heading.line)))
    rivals = [row for row in wordy if row.line < heading.line][-2:]
    name_row, skipped = whole[heading.line], ([] if header else rivals) + units
    stack = [whole[row.line] for row in [*rivals, heading, *units]]
    if joined := _joined_heading(stack, heading.line):
        name_row, skipped = joined, []
        warn_about_data(
            f"The names were joined from lines {stack[0].line} to {stack[-1].line}: "
            f"{listed(joined.cells)}."
        )
    for row in skipped:
        warn_about_data(
            f"Skipped line {row.line} ({listed(row.cells)}). The names are from line "
            f"{heading.line}."
        )
    data = [whole[row.line] for row in full]
    return with_names(name_row, [heading, *units][-1].line + 1, width, data)


def _layout_of_words(top: list[Row], header: int | None) -> Layout:
    """A table without any number. It is laid out so that its error can name columns and words."""
    rows = [row for row in top if row.line >= (header or 0)]
    width = len(rows[-1].cells) if rows else 0
    rows = list(dropwhile(lambda row: len(row.cells) != width or not all(row.cells[1:]), rows))
    if header == 0 or width < 2 or len(rows) < 2:
        raise ValueError("the file has no rows of numbers.")
    return with_names(rows[0], rows[0].line + 1, width, rows[1:])


def _joined_heading(stack: list[Row], line: int) -> Row | None:
    """Names such as Close_AAPL, from lines of which none tells the columns apart alone."""
    corner = stack[-1].cells[0]
    levels = [row.cells[1:] for row in stack if any(row.cells[1:])]
    if len(levels) < 2 or any(len(set(level)) == len(level) for level in levels):
        return None
    if len(set(map(len, levels))) > 1 or not all(map(all, levels)):
        return None
    names: list[Cell] = ["_".join(map(str, parts)) for parts in zip(*levels, strict=True)]
    if len(levels) == len(stack):
        corner = "_".join(str(row.cells[0]) for row in stack if row.cells[0] != "")
    return Row(line, [corner, *names]) if len(set(names)) == len(names) else None


def _thinned(rows: list[Row]) -> list[Row]:
    """The first columns, and a sample of the rest."""
    step = max(len(row.cells) for row in rows) // _SURVEYED_COLUMNS + 1
    return [
        Row(line, cells[:_SURVEYED_COLUMNS] + cells[_SURVEYED_COLUMNS::step])
        for line, cells in rows
    ]


def _answers_as_numbers(rows: list[Row], spelling: Spelling) -> list[Row]:
    """Answers are data in the columns that have them low down. Elsewhere 'No' is a name."""
    columns = {
        column
        for row in rows[len(rows) // 2 :][-40:]
        for column, cell in enumerate(row.cells)
        if is_answer(cell, spelling)
    }
    labels = [row.cells[0] for row in rows if numbered(row.cells[0])]
    if not columns or (columns == {0} and 0 < len(labels) == len(set(labels))):
        return rows
    # Questions are numbered as answers are, but they come first, and only once.
    times = Counter(cell for row in rows for cell in row.cells)
    widest = max(sum(cell != "" for cell in row.cells) for row in rows)
    first = next(row for row in rows if 2 * sum(cell != "" for cell in row.cells) > widest)
    questions = {cell for cell in first.cells if times[cell] == 1 and numbered(cell)}

    def as_number(column: int, cell: Cell) -> Cell:
        is_data = column in columns and cell not in questions and is_answer(cell, spelling)
        return 0.0 if is_data else cell

    return [Row(line, list(map(as_number, range(len(cells)), cells))) for line, cells in rows]


def _has_numbers(row: Row) -> bool:
    return any(map(is_number, row.cells))


def _numeric_columns(rows: list[Row], spelling: Spelling) -> list[int]:
    """The columns that, in the lower half of the rows with numbers, are not mostly text."""
    with_numbers = [row for row in rows if _has_numbers(row)]
    balance: Counter[int] = Counter()
    for row in with_numbers[len(with_numbers) // 2 :][-40:]:
        for column, cell in enumerate(row.cells):
            balance[column] += is_number(cell) - spelling.is_text(cell)
    return [column for column, lead in balance.items() if lead > 0]


def cells_at(row: Row, columns: list[int]) -> list[Cell]:
    """The cells in these columns, which are empty past the end of a short row."""
    return [row.cells[column] if column < len(row.cells) else "" for column in columns]


def _share_of_numbers(row: Row, numeric: list[int]) -> float:
    return sum(map(is_number, cells_at(row, numeric))) / max(len(numeric), 1)


def _is_wordy(row: Row, numeric: list[int], spelling: Spelling) -> bool:
    """Whether the row could be a header: words across the table, not a title or sparse data."""
    cells = [cell for cell in row.cells if cell != ""]
    words, numbers = sum(map(spelling.is_text, cells)), sum(map(is_number, cells))
    spans = len(cells) >= max(len(numeric) / 2, min(len(numeric), 2))
    has_words = any(map(spelling.is_text, cells_at(row, numeric)))
    return spans and has_words and words >= numbers


def _find_heading(wordy: list[Row], numeric: list[int]) -> Row | None:
    def names_every_column(row: Row) -> bool:
        return len(set(row.cells) - {""}) >= len(numeric) - (len(row.cells) == max(numeric))

    candidates = [row for row in wordy if names_every_column(row)] or wordy
    candidates = [row for row in candidates if not _has_numbers(row)] or candidates
    candidates = [row for row in candidates if not _is_marked(row)] or candidates[-1:]
    if len(candidates) > 1 and _joined_heading(wordy[-3:], 0) is None:
        first, second = candidates[-2:]
        raise Doubt(
            f"the names could be on line {first.line} ({listed(first.cells)}) or on line "
            f"{second.line} ({listed(second.cells)}).",
            *(Option("Pass {}.", Cure(header=row.line)) for row in (first, second)),
        )
    return candidates[0] if candidates else None


def _numbered_heading(full: list[Row], numeric: list[int], spelling: Spelling) -> Row | None:
    """The first row of numbers, if they name the columns."""
    row, *below = full
    cells = [cell for cell in cells_at(row, numeric) if cell != ""]
    if not (_counts_up(cells) or _has_corner(row, below, spelling)):
        return None
    warn_about_data(
        f"Line {row.line} ({listed(cells)}) was taken for the header. Pass "
        f"{Cure(header=row.line)} to confirm that, or {Cure(header=0)} if it holds data."
    )
    return row


def _counts_up(cells: list[Cell]) -> bool:
    """Whether the cells count the columns, as years do, or pandas for a frame without names."""
    numbers = [int(cell) for cell in cells if isinstance(cell, str) and cell.isdecimal()]
    if len(numbers) < max(len(cells), 2) or (len(numbers) == 2 and numbers[0] != 0):
        return False
    return all(later == earlier + 1 for earlier, later in pairwise(numbers))


def _has_corner(row: Row, below: list[Row], spelling: Spelling) -> bool:
    """Whether the rows below have names, and this one has none, or a word such as 'id'."""
    labels = [each.cells[0] for each in below]
    if heads_row_names(row.cells[0]):
        return bool(labels) and row.cells[0] not in labels
    is_short = all(len(each.cells) == len(row.cells) + 1 for each in below)
    are_names = all(map(spelling.is_text, labels)) or _counts_up(labels)
    return bool(labels) and (row.cells[0] == "" or is_short) and are_names


def with_names(heading: Row, first_line: int, width: int, data: list[Row]) -> Layout:
    """The layout of `data`, some rows of `width` fields, under this heading."""
    names = [tidy_name(cell) for cell in heading.cells]
    # NumPy writes the header as a comment.
    if names[0] == "#" and len(names) > width:
        del names[0]
    names[0] = names[0].removeprefix("# ")

    def is_used(column: int) -> bool:
        return any(cells_at(row, [column]) != [""] for row in data)

    first = next(filter(is_used, range(width)), 0)
    last = next(filter(is_used, reversed(range(width))), 0)
    # R's write.table gives the row names no field in the header.
    if len(names) == last and names[-1] != "":
        names.insert(0, "")
    names += [""] * (width - len(names))
    if names[first] in _NO_NAME:
        names[first] = ""
    return Layout(names, first_line, width, first if names[first] == "" else None)
