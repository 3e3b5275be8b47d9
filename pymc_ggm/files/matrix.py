"""Read a correlation or covariance matrix as papers print it."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_ggm.data.frames import MAX_NODES
from pymc_ggm.data.messages import columns_named, counted, joined, listed, shown, warn_about_data
from pymc_ggm.files.cells import Cell, Row, Spelling, is_number, parse_number, tidy_name
from pymc_ggm.files.request import Request
from pymc_ggm.files.text import find_decimal_mark

# Marks of significance after a number.
STARS = re.compile(r"(?<=\d)\s*([*†‡⁎∗ᵃᵇᶜ]+|n\.?s\.?)$")  # noqa: RUF001
_TITLE_ROWS = 6
_STATISTIC = re.compile(
    r"(m|n|means?|mdn|median|s\.?d\.?|se|std\.?( ?dev\w*\.?)?|standard deviations?|variance|range"
    r"|totals?|sums?|min\w*|max\w*"
    r"|skew\w*|kurt\w*|(cronbach.?s? )?(alpha|α)|omega|ω|cr|ave|m ?\(sd\))",  # noqa: RUF001
    re.IGNORECASE,
)
_NUMBER = re.compile(r"\(?(\d+)[.)]?")
_NUMBERED = re.compile(r"\(?(\d+)(?:[.):]\s+|(?:[.):]|\s+)(?=[^\W\d]))(.*[^\W\d].*)")
_BRACKETED = re.compile(r"[(\[].*[)\]]")
_ORDINARY = Spelling()


class _Grid(NamedTuple):
    """A square of cells with the names of its variables, and what stood around it."""

    names: list[str]
    lines: list[int]
    cells: np.ndarray
    corner: list[str]
    other_columns: list[str]
    other_lines: list[int]
    is_renamed: bool


def read_matrix(every: Iterable[Row], top: list[Row], request: Request) -> pd.DataFrame | None:
    """The matrix, with NaN in a half left blank. None if the rows are an ordinary table."""
    # A large matrix needs this reader only if it is a triangle, whose first rows are short.
    lengths = [len(_trimmed(row.cells)) for row in top[: _TITLE_ROWS + 2]]
    if request.levels or max(lengths) > (2 * MAX_NODES if min(lengths) <= 5 else 100):
        return None
    # A matrix may have a line of intervals under each row, and statistics and notes around it.
    most_rows = 2 * max(len(row.cells) for row in top) + 20
    if len(rows := list(islice(every, most_rows))) == most_rows:
        return None
    for grid in _grids(rows, request.header):
        if grid and _is_printed(grid):
            frame = _numbers(grid, request)
            others = [name for name in grid.corner + grid.other_columns if name not in grid.names]
            chosen = [i for i in request.choose(grid.names + others, others) if i < len(frame)]
            return frame.iloc[chosen, chosen]
    return None


def _grids(rows: list[Row], header: int | None) -> Iterator[_Grid | None]:
    """Each way to see a square in the rows."""
    for position, row in enumerate(rows[:_TITLE_ROWS]):
        if header in (None, row.line):
            heading = [tidy_name(cell) for cell in _trimmed(row.cells)]
            # A number and a name may each have a column, and the corner may have no field.
            for n_labels, corner in [(2, []), (1, []), (1, [""]), (0, [])]:
                yield _grid([*corner, *heading], rows[position + 1 :], n_labels)
        # Below a row of numbers there is no header to come.
        if row.n_numbers > 1 and not header:
            break
    # A triangle may have no header at all.
    n_labels = len(rows[0].cells) - 1
    is_triangle = all(len(row.cells) == n_labels + i + 1 for i, row in enumerate(rows))
    if is_triangle and n_labels < 2 and not header:
        names = [f"{'' if n_labels else 'V'}{i + 1}" for i in range(len(rows))]
        yield _grid([""] * n_labels + names, rows, n_labels)


def _trimmed(cells: list[Cell]) -> list[Cell]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell != ""), default=0)]


def _grid(heading: list[str], body: list[Row], n_labels: int) -> _Grid | None:
    columns = range(n_labels, len(heading))
    if len(columns) < 2 or not body or (n_labels == 2 and _NUMBERED.match(str(body[0].cells[0]))):
        return None
    labels = [tidy_name(" ".join(map(str, row.cells[:n_labels]))) for row in body]
    numbered = [i for i in columns if _NUMBER.fullmatch(heading[i])]
    is_counted = _count_from_one([_NUMBER.fullmatch(heading[i]) for i in numbered])
    # A statistic heads a row or a column, and a variable both.
    statistics = set(filter(_STATISTIC.fullmatch, set(labels) ^ set(heading)))
    matrix = numbered if is_counted else [i for i in columns if heading[i] not in statistics]
    heads = [heading[i] for i in matrix]
    if not heads or not all(heads) or (not n_labels and any(map(is_number, heading))):
        return None

    # The first row of a lower triangle, or the last of an upper one, may be blank.
    variables = [
        (label, row)
        for label, row in zip(labels, body, strict=True)
        if label not in statistics
        if label in (heads[0], heads[-1]) or _is_variable(label, row.cells[n_labels:])
    ]
    p, lines = len(variables), [row.line for _, row in variables]
    # A triangle without its diagonal needs no last column.
    if p < 2 or p - len(matrix) not in (0, bool(n_labels)):
        return None
    if any(any(row.cells[len(heading) :]) for _, row in variables):
        return None
    names = [label for label, _ in variables] if n_labels else heads
    is_echoed = bool(n_labels) and names[: len(matrix)] == heads
    if _count_from_one(found := [_NUMBERED.fullmatch(name) for name in names]):
        names = [each[2] for each in found if each]
        is_echoed = is_echoed or is_counted or names[: len(matrix)] == heads
    elif n_labels == 2 or not all(names) or (any(map(is_number, names)) and not is_echoed):
        return None

    cells = np.full((p, p), "", dtype=object)
    cells[:, : len(matrix)] = np.array([row.at(matrix) for _, row in variables], object)
    # Unless the rows repeat the header, it takes a whole diagonal to tell a matrix from gaps.
    if not is_echoed and not _has_telling_diagonal(cells, is_counted, len(matrix)):
        return None
    others = [heading[i] for i in sorted(set(columns) - set(matrix)) if heading[i]]
    other_lines = sorted({row.line for row in body} - set(lines))
    return _Grid(names, lines, cells, heading[:n_labels], others, other_lines, names != heads)


def _is_variable(label: str, cells: list[Cell]) -> bool:
    """Whether a row is a variable's, and not a note or a line of intervals."""
    entries = [STARS.sub("", str(cell)) for cell in cells if cell != ""]
    has_brackets = label and any(map(_BRACKETED.fullmatch, entries))
    return bool(has_brackets or _NUMBERED.match(label) or not all(map(_ORDINARY.is_text, entries)))


def _has_telling_diagonal(cells: np.ndarray, is_counted: bool, n_columns: int) -> bool:
    if len(cells) < 3 or (n_columns < len(cells) and not is_counted):
        return False
    diagonal = list(np.diag(cells))
    if all(is_number(cell) for cell in diagonal):
        ones = all(1 in (parse_number(cell, "."), parse_number(cell, ",")) for cell in diagonal)
        return ones or all(cell == "" for cell in cells[np.triu_indices(len(cells), 1)])
    return not any(map(is_number, diagonal))


def _count_from_one(found: list[re.Match[str] | None]) -> bool:
    numbers = [int(each[1]) if each else 0 for each in found]
    return len(numbers) > 1 and numbers == list(range(1, len(numbers) + 1))


def _is_printed(grid: _Grid) -> bool:
    """Whether the square is a matrix, and one that could not be read as an ordinary table."""
    upper, lower = (each[np.triu_indices(len(each), 1)] for each in (grid.cells, grid.cells.T))
    if not any(is_number(STARS.sub("", str(cell))) for cell in [*upper, *lower]):
        return False
    for blank, filled in [(upper, lower), (lower, upper)]:
        if all(map(_ORDINARY.is_missing, blank)):
            return 2 * sum(map(_ORDINARY.is_missing, filled)) < len(filled)
    diagonal = set(map(str, np.diag(grid.cells)))
    has_stars = any(STARS.search(str(cell)) for cell in lower)
    if not any(map(is_number, diagonal)):
        return has_stars or list(upper) == list(lower)
    is_adorned = has_stars or grid.is_renamed or bool(grid.other_columns or grid.other_lines)
    return is_adorned and (list(upper) == list(lower) or (has_stars and len(diagonal) == 1))


def _numbers(grid: _Grid, request: Request) -> pd.DataFrame:
    cells = [[STARS.sub("", c) if isinstance(c, str) else c for c in row] for row in grid.cells]
    aside = ["marks of significance"] if cells != grid.cells.tolist() else []
    if any(_BRACKETED.fullmatch(str(cell)) for cell in np.diag(grid.cells)):
        aside.append("the bracketed values on the diagonal")
        for i, row in enumerate(cells):
            row[i] = ""
    if grid.other_columns:
        aside.append(columns_named(grid.other_columns))
    if grid.other_lines:
        aside.append(f"{counted(len(grid.other_lines), 'line')} ({listed(grid.other_lines)})")

    decimal = request.decimal or find_decimal_mark(map(Row, grid.lines, cells), None)
    values, spelling = np.full(grid.cells.shape, np.nan), request.spelling()
    for (i, j), cell in np.ndenumerate(np.array(cells, dtype=object)):
        if (number := np.nan if spelling.is_missing(cell) else parse_number(cell, decimal)) is None:
            raise ValueError(
                f"line {grid.lines[i]}, column {shown(grid.names[j])} has {shown(cell)}, but a "
                "matrix needs a number there. Correct it."
            )
        values[i, j] = number

    diagonal, are_small = np.diag(values).copy(), not (np.abs(values) > 1).any()
    note = f" Set aside: {joined(aside, '; ')}." if aside else ""
    if are_small and (diagonal[~np.isnan(diagonal)] == 1).all():
        np.fill_diagonal(values, 1)
    elif are_small and (aside or (diagonal >= 0.5).all()):
        note += " Its diagonal counts as variances: if it holds reliabilities, put 1 there."
    if note:
        warn_about_data(f"The file was read as a matrix of {len(values)} variables.{note}")
    return pd.DataFrame(values, index=grid.names, columns=grid.names)
