"""Read a correlation or covariance matrix as papers print it."""

import re
from collections.abc import Iterable
from itertools import islice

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


def read_matrix(every: Iterable[Row], top: list[Row], request: Request) -> pd.DataFrame | None:
    """The matrix, with NaN in a half left blank. None if the rows are an ordinary table."""
    # A large matrix needs this reader only if it is a triangle, whose first rows are short.
    lengths = [len(_trimmed(row)) for row in top[: _TITLE_ROWS + 2]]
    if request.levels or max(lengths) > (2 * MAX_NODES if min(lengths) <= 5 else 100):
        return None
    # A matrix may have a line of intervals under each row, and statistics and notes around it.
    most_rows = 2 * max(len(row.cells) for row in top) + 20
    if len(rows := list(islice(every, most_rows))) == most_rows:
        return None
    ways = []
    for position, row in enumerate(rows[:_TITLE_ROWS]):
        # A number and a name may each have a column, and the corner may have no field.
        for n_labels, corner in [(2, []), (1, []), (1, [""]), (0, [])]:
            way = [*corner, *_trimmed(row)], rows[position + 1 :], n_labels
            ways += [way] * (request.header in (None, row.line))
        # Below a row of numbers there is no header to come.
        if row.n_numbers > 1 and not request.header:
            break
    # A triangle may have no header at all.
    n_labels = len(rows[0].cells) - 1
    is_triangle = all(len(row.cells) == n_labels + i + 1 for i, row in enumerate(rows))
    if is_triangle and n_labels < 2 and not request.header:
        names = [f"{'' if n_labels else 'V'}{i + 1}" for i in range(len(rows))]
        ways.append(([""] * n_labels + names, rows, n_labels))
    return next((found for way in ways if (found := _read(*way, request)) is not None), None)


def _trimmed(row: Row) -> list[str]:
    width = max((i + 1 for i, cell in enumerate(row.cells) if cell != ""), default=0)
    return list(map(tidy_name, row.cells[:width]))


def _read(heading: list, body: list[Row], n_labels: int, request: Request) -> pd.DataFrame | None:
    """Read the square under this heading, if there is one beside so many columns of labels."""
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
    variables = {
        row.line: label
        for label, row in zip(labels, body, strict=True)
        if label not in statistics
        if label in (heads[0], heads[-1]) or _is_variable(label, row.cells[n_labels:])
    }
    rows, p = [row for row in body if row.line in variables], len(variables)
    # A triangle without its diagonal needs no last column.
    is_square = p > 1 and p - len(matrix) in (0, bool(n_labels))
    if not is_square or any(any(row.cells[len(heading) :]) for row in rows):
        return None
    names = list(variables.values()) if n_labels else heads
    is_echoed = bool(n_labels) and names[: len(matrix)] == heads
    if _count_from_one(found := [_NUMBERED.fullmatch(name) for name in names]):
        names = [each[2] for each in found if each]
        is_echoed = is_echoed or is_counted or names[: len(matrix)] == heads
    elif n_labels == 2 or not all(names) or (any(map(is_number, names)) and not is_echoed):
        return None
    cells = np.array([row.at(matrix) + [""] * (p - len(matrix)) for row in rows], object)
    # Unless the rows repeat the header, it takes a whole diagonal to tell a matrix from gaps.
    if not is_echoed and not (p > 2 and (is_counted or p == len(matrix)) and _is_telling(cells)):
        return None
    others = [heading[i] for i in columns if i not in matrix and heading[i]]
    lines = [row.line for row in body if row.line not in variables]
    aside = [columns_named(others)] * bool(others)
    aside += [f"{counted(len(lines), 'line')} ({listed(lines)})"] * bool(lines)
    if not _is_printed(cells, is_adorned=names != heads or bool(aside)):
        return None
    frame = _numbers(cells, list(variables), names := request.respelt(names), aside, request)
    others = [name for name in heading[:n_labels] + others if name not in names]
    chosen = [i for i in request.choose(names + others, others).values() if i < p]
    return frame.iloc[chosen, chosen]


def _is_entry(cell: Cell) -> bool:
    """Whether the cell is a number, perhaps with stars. Brackets hold reliabilities and errors."""
    return is_number(STARS.sub("", str(cell))) and not _BRACKETED.fullmatch(str(cell))


def _is_variable(label: str, cells: list[Cell]) -> bool:
    """Whether a row is a variable's, and not a note or a line of intervals."""
    has_brackets = label and any(_BRACKETED.match(str(cell)) for cell in cells)
    has_entry = any(_is_entry(c) or _ORDINARY.is_missing(c) for c in cells if c != "")
    return bool(has_brackets or has_entry or _NUMBERED.match(label))


def _is_telling(cells: np.ndarray) -> bool:
    if all(map(_is_entry, diagonal := np.diag(cells))):
        ones = all(1 in (parse_number(cell, "."), parse_number(cell, ",")) for cell in diagonal)
        return ones or all(cell == "" for cell in cells[np.triu_indices(len(cells), 1)])
    return not any(map(_is_entry, diagonal))


def _count_from_one(found: list[re.Match[str] | None]) -> bool:
    numbers = [int(each[1]) if each else 0 for each in found]
    return len(numbers) > 1 and numbers == list(range(1, len(numbers) + 1))


def _is_printed(cells: np.ndarray, is_adorned: bool) -> bool:
    """Whether the square is a matrix, and one that could not be read as an ordinary table."""
    upper, lower = (list(each[np.triu_indices(len(each), 1)]) for each in (cells, cells.T))
    if not any(map(_is_entry, upper + lower)):
        return False
    for blank, filled in [(upper, lower), (lower, upper)]:
        if all(map(_ORDINARY.is_missing, blank)):
            return 2 * sum(map(_ORDINARY.is_missing, filled)) < len(filled)
    diagonal, has_stars = set(np.diag(cells)), any(STARS.search(str(cell)) for cell in lower)
    if not any(map(_is_entry, diagonal)):
        return has_stars or upper == lower
    return (upper == lower and (is_adorned or has_stars)) or (has_stars and len(diagonal) == 1)


def _numbers(
    cells: np.ndarray, lines: list, names: list, aside: list, request: Request
) -> pd.DataFrame:
    if any(_BRACKETED.fullmatch(str(cell)) for cell in np.diag(cells)):
        aside = ["the bracketed values on the diagonal", *aside]
        np.fill_diagonal(cells, "")
    bare = [[STARS.sub("", c) if isinstance(c, str) else c for c in row] for row in cells]
    aside = ["marks of significance"] * (bare != cells.tolist()) + aside
    decimal = request.decimal or find_decimal_mark(map(Row, lines, bare), None)
    values, spelling = np.full(cells.shape, np.nan), request.spelling()
    for (i, j), cell in np.ndenumerate(np.array(bare, dtype=object)):
        if (number := np.nan if spelling.is_missing(cell) else parse_number(cell, decimal)) is None:
            found = f"line {lines[i]}, column {shown(names[j])} has {shown(cell)}"
            raise ValueError(f"{found}, but a matrix needs a number there. Correct it.")
        values[i, j] = number
    diagonal, are_small = np.diag(values).copy(), not (np.abs(values) > 1).any()
    note = f" Set aside: {joined(aside, '; ')}." if aside else ""
    if are_small and (diagonal[~np.isnan(diagonal)] == 1).all():
        np.fill_diagonal(values, 1)
    elif are_small and (aside or (diagonal >= 0.5).all()):
        note += " Its diagonal counts as variances: if it holds reliabilities, put 1 there."
    if note:
        warn_about_data(f"The file was read as a matrix of {len(values)} variables.{note}")
    return pd.DataFrame(values, index=names, columns=names)
