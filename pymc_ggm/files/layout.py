"""Find the table among a file's rows: its header, its rows of data, and its column of row names."""

import re
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain, dropwhile, groupby, islice, pairwise, starmap, takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_ggm.data.messages import Cure, counted, listed, shown, warn_about_data
from pymc_ggm.files.cells import Cell, Row, Spelling, is_number, numbered, parse_number, tidy_name
from pymc_ggm.files.request import Request, Source
from pymc_ggm.files.text import SURVEYED_ROWS, DelimitedText, find_decimal_mark, require_room

# The heading of a column that names variables, and of one that names rows of any kind.
HEADS_VARIABLES = re.compile(
    r"(?i)#?(gene|probe|probeset|transcript|protein|peptide|metabolite|feature|otu|asv|taxon|taxa"
    r"|variable|symbol|ensembl|entrez|id_ref)s?([ _.]?(gene|id|name|symbol))*"
)
HEADS_ROWS = re.compile(
    rf"{HEADS_VARIABLES.pattern}|(.*[ _.])?id|(sample|subject|name|case)s?(id)?"
)


class Layout(NamedTuple):
    """Where a table lies. `names` has an entry for each field, empty where the header has none."""

    names: list[str]
    first_line: int
    width: int
    label_column: int | None = None


def survey(rows: Iterable[Row], header: int | None) -> list[Row]:
    """The rows down to the header, and enough below it to show what the columns hold."""
    top: list[Row] = []
    room = SURVEYED_ROWS
    for row in rows:
        # Of the metadata above a table, only the last line can be its header.
        if len(top) == 1 and top[0].line != header and top[0].is_metadata and row.is_metadata:
            top, room = [], SURVEYED_ROWS
        top.append(row)
        # A few rows must do for a very wide file.
        if row.line > (header or 0) and (room := room - (25 if len(row.cells) > 5000 else 1)) <= 0:
            break
    if not top:
        raise ValueError("the file is empty.")
    return top


def find_tables(rows: Iterable[Row], spelling: Spelling) -> dict[str, range]:
    """The lines of each table that has names above its numbers, by its title or first line."""
    starts: dict[str, int] = {}
    words: list[Row] = []
    for is_data, run in groupby(rows, lambda r: any(r.cells[1:]) and any(map(is_number, r.cells))):
        if not is_data:
            words = list(run)
            continue
        pairs = zip(words[-1].cells if words else [], next(run).cells, strict=False)
        names = [name for name, below in pairs if is_number(below) and name != ""]
        are_names = all(spelling.is_text(name) and not spelling.is_level(name) for name in names)
        if are_names and len(set(names)) == len(names) > 1:
            top = next((row for row in words[::-1] if not any(row.cells[1:])), None)
            title = tidy_name(top.cells[0]) if top else ""
            title = title if title and title not in starts else f"line {words[-1].line}"
            starts[title] = (top or words[0]).line
    return dict(zip(starts, starmap(range, pairwise([*starts.values(), sys.maxsize])), strict=True))


def find_layout(top: list[Row], request: Request) -> Layout:
    """Lay out the top rows, and find the line of the names unless the user has given it."""
    whole, header, spelling = {row.line: row for row in top}, request.header, request.any_spelling()
    # The first columns stand for the table, with a sample of the rest.
    step = max(len(row.cells) for row in top) // 50 + 1
    rows = [Row(line, cells[:50] + cells[50::step]) for line, cells in top]
    rows = _answers_as_numbers(rows, spelling)
    below = [row for row in rows if row.line > (header or 0)]
    # A column is numeric unless it is mostly text in the lower half of the rows with numbers.
    with_numbers, balance = [row for row in below if row.n_numbers], Counter[int]()
    for row in with_numbers[len(with_numbers) // 2 :][-40:]:
        balance.update({i: is_number(c) - spelling.is_text(c) for i, c in enumerate(row.cells)})
    numeric = list(+balance)
    counts = [(row, sum(map(is_number, row.at(numeric)))) for row in below]
    full = [row for row, n in counts if 2 * n > len(numeric)] or [row for row, n in counts if n]
    if not full:
        # A table without any number is laid out so that its error can name columns and words.
        width, rows = len(top[-1].cells), [row for row in top if row.line >= (header or 0)]
        rows = list(dropwhile(lambda row: len(row.cells) != width or not all(row.cells[1:]), rows))
        if header == 0 or width < 2 or len(rows) < 2:
            raise ValueError("the file has no rows of numbers.")
        return with_names(rows[0], rows[0].line + 1, width, rows[1:])
    width = Counter(len(whole[row.line].cells) for row in full).most_common(1)[0][0]
    above = [row for row in rows if row.line < full[0].line]
    wordy = [row for row in above if _is_wordy(row, numeric, spelling)]

    heading = next((row for row in rows if row.line == header), None)
    if header is None and not (heading := _find_heading(wordy, numeric)):
        line, names = whole[full[0].line]
        if _holds_names(full, numeric, spelling):
            heading, found = full[0], f"Line {line} ({listed(names)}) was taken for the header"
            other = f"{Cure(header=0)} if it holds data"
        else:
            found = f"The file seems to have no header, so its columns are named V1 to V{width}"
            other = f"{Cure(header=line)} if line {line} holds the names"
        guess = Cure(header=line if heading else 0)
        warn_about_data(f"{found}. Pass {guess} to confirm that, or {other}.")
    if heading is None:
        if header:
            raise ValueError(f"{Cure(header=header)} is a blank line, not the line of the names.")
        data = [row for row in above if len(whole[row.line].cells) == width and row.n_numbers]
        return Layout([f"V{number + 1}" for number in range(width)], (data or full)[0].line, width)

    def is_heading(row: Row) -> bool:
        # pandas puts the name of the row labels on a line of its own.
        is_corner = len(row.cells) == width > 1 and not any(whole[row.line].cells[1:])
        return not row.n_numbers and (row in wordy or (is_corner and len(wordy) > 1))

    units = list(takewhile(is_heading, (row for row in above if row.line > heading.line)))
    rivals = [row for row in wordy if row.line < heading.line][-2:]
    name_row, skipped = whole[heading.line], ([] if header else rivals) + units
    stack = [whole[row.line] for row in [*rivals, heading, *units]]
    if joined := _joined_heading(stack, heading.line):
        name_row, skipped = joined, []
        lines = f"lines {stack[0].line} to {stack[-1].line}"
        warn_about_data(f"The names were joined from {lines}: {listed(joined.cells)}.")
    for line, cells in skipped:
        where = f"Line {heading.line} has the names"
        warn_about_data(f"Skipped line {line} ({listed(cells)}). {where}.")
    data = [whole[row.line] for row in full]
    return with_names(name_row, [heading, *units][-1].line + 1, width, data)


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


def _answers_as_numbers(rows: list[Row], spelling: Spelling) -> list[Row]:
    """Answers are data in the columns that have them low down. Elsewhere 'No' is a name."""
    low = rows[len(rows) // 2 :][-40:]
    columns = {i for row in low for i, cell in enumerate(row.cells) if spelling.is_answer(cell)}
    labels = [row.cells[0] for row in rows if numbered(row.cells[0])]
    if not columns or (columns == {0} and 0 < len(labels) == len(set(labels))):
        return rows
    # Questions are numbered as answers are, but they come first, and only once.
    times = Counter(cell for row in rows for cell in row.cells)
    widest = max(sum(cell != "" for cell in row.cells) for row in rows)
    first = next(row for row in rows if 2 * sum(cell != "" for cell in row.cells) > widest)
    questions = {cell for cell in first.cells if times[cell] == 1 and numbered(cell)}

    def as_number(column: int, cell: Cell) -> Cell:
        is_data = column in columns and cell not in questions and spelling.is_answer(cell)
        return 0.0 if is_data else cell

    return [Row(line, list(map(as_number, range(len(cells)), cells))) for line, cells in rows]


def _is_wordy(row: Row, numeric: list[int], spelling: Spelling) -> bool:
    """Whether the row could be a header: words across the table, not a title or sparse data."""
    cells = [cell for cell in row.cells if cell != ""]
    spans = len(cells) >= max(len(numeric) / 2, min(len(numeric), 2))
    has_words = any(map(spelling.is_text, row.at(numeric)))
    return spans and has_words and sum(map(spelling.is_text, cells)) >= row.n_numbers


def _find_heading(wordy: list[Row], numeric: list[int]) -> Row | None:
    # Best is a line that names every column, has no numbers, and is no comment.
    n, last = len(numeric), max(numeric)
    candidates = [r for r in wordy if len({*r.cells} - {""}) >= n - (len(r.cells) == last)] or wordy
    candidates = [row for row in candidates if not row.n_numbers] or candidates
    candidates = [row for row in candidates if not row.is_metadata] or candidates[-1:]
    if len(candidates) > 1 and _joined_heading(wordy[-3:], 0) is None:
        first, second = candidates[-2:]
        raise ValueError(
            f"the names could be on line {first.line} ({listed(first.cells)}) or on line "
            f"{second.line} ({listed(second.cells)}). "
            f"Pass {Cure(header=first.line)} or {Cure(header=second.line)}."
        )
    return candidates[0] if candidates else None


def _holds_names(full: list[Row], numeric: list[int], spelling: Spelling) -> bool:
    """Whether the first row's numbers count the columns, are codes, or follow a corner."""
    row, *below = full
    cells = [cell for cell in row.at(numeric) if cell != ""]
    labels = [each.cells[0] for each in below]
    if HEADS_ROWS.fullmatch(str(row.cells[0])):
        has_corner = row.cells[0] not in labels
    else:
        is_blank = row.cells[0] == "" or all(len(r.cells) == len(row.cells) + 1 for r in below)
        has_corner = is_blank and (all(map(spelling.is_text, labels)) or _counts_up(labels))
    # Codes, as of taxa, are distinct whole numbers far above most of the values beneath them.
    are_codes = len(set(cells)) == len(numeric) > 2 and all(str(c).isdecimal() for c in cells)
    sizes = np.array([[abs(parse_number(c) or 0) for c in r.at(numeric)] for r in full])
    are_codes = are_codes and len(below) > 9 and np.mean(sizes[0] > 2 * sizes[1:].max(0)) > 0.75
    return bool(_counts_up(cells) or are_codes or (below and has_corner))


def _counts_up(cells: list[Cell]) -> bool:
    """Whether the cells count the columns, as years do, or pandas for a frame without names."""
    numbers = [int(cell) for cell in cells if str(cell).isdecimal()]
    is_enough = len(numbers) == len(cells) > (1 if numbers[:1] == [0] else 2)
    return is_enough and all(later == earlier + 1 for earlier, later in pairwise(numbers))


def with_names(heading: Row, first_line: int, width: int, data: list[Row]) -> Layout:
    """The layout of `data`, some rows of `width` fields, under this heading."""
    names = [tidy_name(cell) for cell in heading.cells]
    # NumPy writes the header as a comment.
    if names[0] == "#" and len(names) > width:
        del names[0]
    names[0] = names[0].removeprefix("# ")
    used = [i for i in range(width) if any(row.at([i])[0] for row in data)] or [0]
    first, last = used[0], used[-1]
    # R's write.table gives the row names no field in the header.
    if len(names) == last and names[-1] != "":
        names.insert(0, "")
    names += [""] * (width - len(names))
    # That is what pandas and R call a column that had no name when they first read it.
    if names[first] in ("Unnamed: 0", "...1", "row.names", "rownames"):
        names[first] = ""
    return Layout(names, first_line, width, first if names[first] == "" else None)


def read_body(rows: Iterable[Row], layout: Layout, request: Request) -> Source:
    """The columns that may be wanted, below the header."""
    names, spelling = request.respelt(layout.names), request.any_spelling()
    named = [i for i, name in enumerate(names) if name or i == layout.label_column]
    lines: Sequence[int] = ()
    if isinstance(rows, DelimitedText) and named == list(range(layout.width)):
        lines = rows.even_lines(layout.first_line, layout.width)
    lines = lines or _lines_of_data(rows, layout, spelling)
    wanted = [i for i in named if names[i] and request.wants([names[i]])]
    # The first column may name the rows, and Qualtrics marks its previews under Status.
    used = sorted({named[0], *wanted, *(i for i in named if names[i].lower() == "status")})
    require_room(8 * len(lines) * len(used))
    kept = lines if isinstance(lines, range) else set(lines)
    body = (row for row in rows if row.line in kept)
    top = list(islice(body, SURVEYED_ROWS))
    telling: Iterable[Row] = (r for r in body if re.search("[.,]", "".join(map(str, r.cells))))
    if isinstance(rows, DelimitedText) and isinstance(lines, range):
        # On even lines, commas that separate the fields are in no number.
        rest = b"" if rows.delimiter == "," else rows.below(top[-1].line)
        telling = telling if b"." in rest or b"," in rest else ()
    narrowed = (Row(row.line, row.at(wanted)) for row in chain(top, telling))
    decimal = request.decimal or find_decimal_mark(narrowed, getattr(rows, "delimiter", None))
    if isinstance(rows, DelimitedText):
        texts = {i for i in used if names[i] in request.labels}
        if request.transpose or not names[used[0]] or not is_number(top[0].cells[used[0]]):
            texts.add(used[0])
        gaps = list(filter(spelling.is_missing, ["", "NA", "NaN", "nan"]))
        types, na_values = dict.fromkeys(texts, object), dict.fromkeys(set(used) - texts, gaps)
        frame = rows.parse(lines, used, decimal=decimal, dtype=types, na_values=na_values)
        empty = rows.gaps
    else:
        frame = pd.DataFrame([r.at(used) for r in rows if r.line in kept], dtype=object)
        empty = set(range(lines[-1])) - {row.line for row in rows}
    frame = frame.set_axis(lines).set_axis(np.searchsorted(named, used), axis=1)
    return Source([names[column] for column in named], frame, decimal, empty)


def _lines_of_data(rows: Iterable[Row], layout: Layout, spelling: Spelling) -> list[int]:
    """Check that each cell lies under a name, which pandas would not, and drop the notes."""
    unnamed = [i for i, name in enumerate(layout.names) if not name and i != layout.label_column]
    needed = max(set(range(len(layout.names))) - set(unnamed), default=0) + 1
    lines: list[int] = []
    notes: list[Row] = []
    for row in dropwhile(lambda row: row.line < layout.first_line, rows):
        first = row.cells[0]
        is_prose = len(row.cells) != layout.width or not any(row.cells[1:])
        is_prose = is_prose and spelling.is_text(first) and not spelling.is_level(first)
        if is_prose and row.n_numbers < 2:
            notes.append(row)
            continue
        # Prose in the middle may part two tables, so only comments are skipped there.
        for line, cells in [*(note for note in notes if str(note.cells[0])[0] != "#"), row]:
            if len(cells) < needed or any(cells[len(layout.names) :]):
                raise ValueError(
                    f"line {line} has {counted(len(cells), 'field')} ({listed(cells)}), but the "
                    f"table has {needed}. Look for a lost or stray separator, or an unquoted comma "
                    "in a number."
                )
            if stray := [column for column in unnamed if column < len(cells) and cells[column]]:
                raise ValueError(
                    f"line {line} has {shown(cells[stray[0]])} in field {stray[0] + 1}, which has "
                    "no name in the header. Name that column, or look for a stray separator."
                )
            lines.append(line)
        notes.clear()
    if not lines:
        raise ValueError("the file has no rows of numbers.")
    if notes := [note for note in notes if note.cells[0] != "```"]:
        warn_about_data(
            f"Skipped {counted(len(notes), 'line')} of text below the table, from line "
            f"{notes[0].line} ({shown(notes[0].cells[0])})."
        )
    return lines
