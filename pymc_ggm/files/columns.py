"""From the columns of any file to numbers, labels and row names."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_ggm.data.design import answer, is_ordered
from pymc_ggm.data.messages import Cure, columns_named, joined, listed, shown, warn_about_data
from pymc_ggm.data.times import holds_dates
from pymc_ggm.files.advice import keep_or_drop, place, series_advice, why_not_numbers
from pymc_ggm.files.cells import Cell, Spelling, as_cell, is_number, numbered, parse_number
from pymc_ggm.files.layout import HEADS_ROWS, HEADS_VARIABLES
from pymc_ggm.files.request import Request, Source, cells_of
from pymc_ggm.files.text import SURVEYED_ROWS

_ANNOTATION = re.compile(r"(?i)chr(om(osome)?)?|seqnames|start|end|strand|(gene.?)?length|width")
_NO_ANSWER = re.compile(
    r"(?i)missing|refus(ed|al)|(do not|don.?t) know|dk|n/?a|no (answer|response)|prefer not to .*"
    r"|not (applicable|answered|asked)"
)


def interpret(source: Source, request: Request) -> pd.DataFrame:
    """The requested columns as floats, but for those that are kept as labels."""
    header, frame, corner = source.header, source.frame, source.header[0]
    has_row_names = _has_row_names(source, request)
    chosen = {header[i]: i for i in request.choose(header, aside=[corner] * has_row_names)}
    names = [name for name in chosen if name not in request.labels]
    table, meanings, strangers = np.empty((len(frame), len(names)), order="F"), {}, {}
    for position, name in enumerate(names):
        spelling, known = request.spelling(name), source.meanings.get(name, {})
        column = without_gaps(frame[chosen[name]], spelling, known, source.decimal)
        table[:, position], found, row = _numbers(column, spelling, source.decimal)
        if found or known:
            meanings[name] = found or known
        if row is not None:
            strangers[name] = row
    are_genes = HEADS_VARIABLES.fullmatch(corner) or "strand" in map(str.lower, header)
    annotation = list(filter(_ANNOTATION.fullmatch, names))
    if are_genes and annotation and (strangers or request.transpose):
        raise ValueError(
            f"the rows seem to be genes, described in {columns_named(annotation)}. For a network "
            f"of them, pass {Cure(transpose=True)} and {request.adding('exclude', annotation)}."
        )
    if strangers:
        raise ValueError(why_not_numbers(source, request, chosen, strangers))
    if (is_infinite := np.isinf(table)).any():
        row, position = np.argwhere(is_infinite)[0]
        raise ValueError(f"{place(source, row, names[position])} is infinite.")

    if source.decimal and not (used := _observations(table, source, request, chosen)).all():
        table, frame = table[used], frame[used]
    index = None if source.decimal else frame.index
    if has_row_names:
        index = _row_names(corner, cells_of(frame[0]), names, request)
    first = cells_of(frame[0].iloc[:20])
    may_be_turned = not (request.transpose or corner in request.labels or set(first) <= set(names))
    if may_be_turned and _lists_variables(corner, first):
        warn_about_data(
            f"The rows seem to be the variables ({listed(first[:3])}), but are read as "
            f"observations: the network would be one of {listed(names[:3])} and the other "
            f"columns. Pass {Cure(transpose=True)} for a network of the rows."
        )
    result = pd.DataFrame(table, columns=names, index=index, copy=False)
    for position, name in enumerate(chosen):
        if name in request.labels:
            insert_labels(result, position, name, frame[chosen[name]], source, request)
    if request.keep_empty_rows and source.decimal and index is None:
        lines = frame.index.union([n for n in source.gaps if frame.index[0] < n < frame.index[-1]])
        before = frame.index.searchsorted(lines, side="right") - 1
        result = result.take(before).reset_index(drop=True)
        result.loc[~lines.isin(frame.index), names] = np.nan
    return _with_categories(_with_meanings(result, meanings, request), source, request)


def _with_categories(frame: pd.DataFrame, source: Source, request: Request) -> pd.DataFrame:
    """Make categories of the codes that the file marks nominal, unless the user gave their order.

    SPSS marks ratings so by default. They are told by a scale that three columns or more share.
    """
    scales = defaultdict(list)
    for name in source.nominal:
        if name in frame and frame[name].dtype.kind in "if" and name not in request.levels:
            codes, level = frame[name].dropna().unique().astype(float), request.spelling(name).level
            if len(codes) > 2 and not (codes % 1).any() and None in map(level, codes):
                scale = name if name in request.labels else source.meanings.get(name)
                scales[str(scale)].append(name)
    for names in scales.values():
        found = f"The file marks {columns_named(names)} nominal"
        if len(names) > 2:
            warn_about_data(f"{found}, but they look like ratings and are read as numbers.")
            continue
        frame[names] = frame[names].astype("category")
        if nodes := [name for name in names if name not in request.labels]:
            order = Cure(levels={name: list(frame[name].cat.categories) for name in nodes})
            warn_about_data(f"{found}, so the codes have no order. If they have one, pass {order}.")
    return frame


def without_gaps(
    column: pd.Series, spelling: Spelling, meanings: Mapping[Any, str], decimal: str | None
) -> pd.Series:
    """Blank the cells that the user calls missing, by their own value or by its label."""
    if column.dtype == object and any(map(pd.api.types.is_list_like, column.head(SURVEYED_ROWS))):
        column = column.astype(str)
    if not spelling.own:
        return column
    named = [code for code, meaning in meanings.items() if spelling.names(code, meaning)]
    if column.dtype.kind in "iuf":
        values = column.to_numpy(dtype=float, na_value=np.nan)
        codes = np.array([*spelling.codes, *(code for code in named if not isinstance(code, str))])
        with np.errstate(over="ignore"):
            # In single precision, -99.9 is another number.
            if column.dtype.kind == "f" and np.array_equal(values, np.float32(values), True):
                codes = codes.astype(np.float32)
        return column.mask(np.isin(values, codes))
    cells = {each: as_cell(each) for each in column.dropna().unique()}
    named += [key for key, c in cells.items() if spelling.names(parse_number(c, decimal or "."), c)]
    return column.mask(column.isin(named))


def _numbers(column: pd.Series, spelling: Spelling, decimal: str | None) -> tuple[Any, dict, Any]:
    """The column's values, the meanings of its codes, and the first row that has no number."""
    if is_ordered(column) and not spelling.must_fit:
        return column.cat.codes.where(column.notna()), dict(enumerate(column.cat.categories)), None
    if column.dtype.kind in "iuf" and not spelling.must_fit:
        return column.to_numpy(dtype=float, na_value=np.nan), {}, None
    positions, distinct = pd.factorize(column)
    cells, values = list(map(as_cell, distinct)), {}
    for position, cell in enumerate(cells):
        if not spelling.is_missing(cell):
            # In a format that has types, the text 1,234 may as well have a decimal comma.
            is_clear = decimal or "," not in str(cell)
            values[cell] = parse_number(cell, decimal or ".") if is_clear else None
            if values[cell] is None and not spelling.is_answer(cell):
                return np.nan, {}, np.argmax(positions == position)
    meanings, stranger = _code_answers(values, spelling)
    row = None if stranger is None else np.argmax(positions == cells.index(stranger))
    return np.array([*map(values.get, cells), None], dtype=float)[positions], meanings, row


def _code_answers(values: dict[Cell, Any], spelling: Spelling) -> tuple[dict, Cell | None]:
    """Fill in the words, whose values are None. Give their meanings, or a cell off their scale."""
    words = [cell for cell, number in values.items() if number is None]
    if not words and not spelling.must_fit:
        return {}, None
    numbers = {number for number in values.values() if number is not None}
    levels = {cell: spelling.level(cell if n is None else n) for cell, n in values.items()}
    if None not in levels.values():
        values |= levels
        return dict(enumerate(spelling.levels)), None
    if spelling.must_fit:
        return {}, next(cell for cell in values if levels[cell] is None)
    # Among measurements, "no" is not 0.
    if all(answer(word) is not None for word in words) and numbers <= {0, 1}:
        values |= {word: answer(word) for word in words}
        return {}, None
    meanings: dict[int, str] = {}
    for word in words:
        if (found := numbered(word)) is None:
            return {}, next((each for each in words if levels[each] is None), word)
        is_taken = found[0] in numbers or meanings.setdefault(*found) != found[1]
        if is_taken or any(number % 1 for number in numbers):
            return {}, word
        values[word] = np.nan if spelling.names(*found) else found[0]
    return dict(sorted(meanings.items())), None


def _with_meanings(frame: pd.DataFrame, meanings: dict, request: Request) -> pd.DataFrame:
    """Attach the meanings of codes, and point out those that stand for no answer."""
    found = {
        f"{code:g} ({shown(label)}) in {shown(name)}": str(label)
        for name, known in meanings.items()
        for code, label in known.items()
        if _NO_ANSWER.fullmatch(str(label).strip()) and (frame[name] == code).any()
    }
    if words := sorted(set(found.values())):
        warn_about_data(
            f"The file does not declare these codes missing, so they count as answers: "
            f"{joined(found)}. Pass {request.adding('na_values', words)} if they are none."
        )
    if meanings:
        frame.attrs["value_labels"] = meanings
    return frame


def _observations(table: np.ndarray, source: Source, request: Request, chosen: dict) -> np.ndarray:
    """The mask of the rows that are neither void nor a summary of those above."""
    if (is_void := np.isnan(table).all(axis=1)).all():
        raise ValueError("the chosen columns hold no numbers.")
    frame, used = source.frame, ~is_void | request.keep_empty_rows
    # A row without values still holds its place in a subject's series.
    for name in request.labels:
        used |= (frame[chosen[name]] != "").to_numpy()
    if len(void := frame.index[~used]):
        warn_about_data(f"Skipped the lines without any value: {listed(void)}.")
    for row in np.flatnonzero(used)[:2:-1]:
        label, above = str(frame[0].iloc[row]), table[:row]
        # Unlabelled, it must be beyond chance: far above any value, and the sum in every column.
        is_sum = (table[row] > 3 * np.fmax.reduce(above)).any()
        is_sum = is_sum and np.allclose(table[row], np.nansum(above, axis=0), rtol=1e-6, atol=0)
        if not (is_sum or re.fullmatch(r"(?i)\s*(grand )?(total|sum|mean|average)s?:?\s*", label)):
            break
        warn_about_data(f"Skipped line {frame.index[row]}, a total or mean of the rows above it.")
        used[row] = False
    return used


def _has_row_names(source: Source, request: Request) -> bool:
    """Whether the first column names the rows. Words that other columns share are answers."""
    name, top = source.header[0], source.frame.iloc[:SURVEYED_ROWS, :20]
    if not source.decimal and (is_ordered(top[0]) or not isinstance(top.index, pd.RangeIndex)):
        return False
    first, *others = (cells_of(column) for _, column in top.items())
    cells, beside = list(filter(None, first)), set().union(*others)
    spelling = request.spelling(name)
    if not name or request.transpose:
        return not name or bool(HEADS_ROWS.fullmatch(name)) or any(map(Spelling().is_text, cells))
    are_words = all(map(spelling.is_text, cells)) and not all(map(spelling.is_level, cells))
    if request.mentions(name) or not are_words or len(set(cells)) < len(cells):
        return False
    may_be_answers = (
        all(re.fullmatch(r"[^\w#]*\d[\d.,]*\s*[^\d\s]{0,4}", str(cell)) for cell in cells)
        or (all(map(numbered, cells)) and any(map(numbered, beside)))
        or 2 * len(beside.intersection(cells)) >= len(cells)
        or all(spelling.is_text(cell) and not spelling.is_answer(cell) for cell in beside)
    )
    return bool(HEADS_ROWS.fullmatch(name)) or not may_be_answers


def _row_names(name: str, cells: list[Cell], names: list[str], request: Request) -> pd.Index:
    """The index from the first column, called `name`. `names` are those of the variables."""
    index = pd.Index(list(map(str, cells)), name=name or None)
    if not name and not request.transpose and all(map(is_number, cells)):
        index = pd.Index([int(cell) for cell in cells if str(cell).isdecimal()])
        if len(index) < len(cells) or not index.is_unique:
            raise ValueError(
                f"the first column has no name, but its values ({listed(cells)}) are not row "
                "names, which are text or distinct whole numbers. Name or delete it, or look for "
                "an unquoted decimal comma."
            )
        if not index.is_monotonic_increasing:
            warn_about_data(
                f"The first column has no name, so its values ({listed(index)}) were taken for "
                "row names. Name it if it is a variable."
            )
    if not name or request.transpose or set(index) == set(names):
        return index
    if not index.is_unique:
        raise ValueError(
            f"column {shown(name)} has no numbers, and cannot name the rows, since "
            f"{shown(index[index.duplicated()][0])} occurs twice. {keep_or_drop([name], request)}"
        )
    if holds_dates(index):
        note = f"Column {shown(name)} holds times, so it was taken for row labels"
        is_iso = index.str.fullmatch(r"\d{4}-\d\d-\d\d([ T]\d\d:[\d:.]+)?")
        times = pd.to_datetime(index.where(is_iso), format="ISO8601", errors="coerce")
        as_text = f", as text. {series_advice([name], [], request)}"
        warn_about_data(note + (as_text if times.hasnans else "."))
        return index if times.hasnans else times
    if not _lists_variables(name, cells[:20]):
        warn_about_data(
            f"Column {shown(name)} has a different word in each row ({listed(cells[:3])}), so it "
            f"was taken for row labels. If these are the variables, pass {Cure(transpose=True)}."
        )
    return index


def _lists_variables(name: str, cells: Sequence[Cell]) -> bool:
    if HEADS_VARIABLES.fullmatch(name):
        # Numbers under "protein" are amounts of it, but under "protein_id" they are names.
        return not any(map(is_number, cells)) or name.lower().endswith("id")
    return all(re.fullmatch(r"ENS[A-Z]*[GT]\d{6,}.*|\w+_at|ILMN_\d+", str(c)) for c in cells)


def insert_labels(
    frame: pd.DataFrame, at: int, name: str, column: pd.Series, source: Source, request: Request
) -> None:
    """Add a column of labels: numbers if all are and no two spellings merge, and otherwise text."""
    spelling, meanings = request.spelling(name), source.meanings.get(name, {})
    column = without_gaps(column.astype(object), spelling, meanings, source.decimal)
    occurring = column.dropna().unique()
    if len({meanings[code] for code in occurring if code in meanings}) == len(occurring):
        column = column.map(meanings)
    # The user's codes for missing are gone, and a meaning that looks like one of them is none.
    cells, spelling = cells_of(column), Spelling((), spelling.levels)
    distinct = list(dict.fromkeys(cells))
    mark = source.decimal or "."
    seen = {cell: parse_number(cell, mark) for cell in distinct if not spelling.is_missing(cell)}
    words = [cell for cell, number in seen.items() if number is None]
    # Leading zeros, and digits past those of a float, would be lost.
    if not words and not any(re.fullmatch(r"0\d+|-?\d{16,}", str(cell)) for cell in seen):
        # Programs write one amount as 3 and as 3.0, or as 0.0 and -0.0. That makes no two labels.
        digits = {cell: re.sub(r"^[+\-−]|[.,]0*$", "", str(cell)) for cell in seen}
        spelt = {number: cell for cell, number in seen.items()}
        if not (merged := [c for c, number in seen.items() if digits[c] != digits[spelt[number]]]):
            values = np.array(list(map(seen.get, cells)), dtype=float)
            is_whole = (values == values.round()).all() and (np.abs(values) < 1e15).all()
            return frame.insert(at, name, values.astype(np.int64) if is_whole else values)
        warn_about_data(
            f"Column {shown(name)} is kept as text, so that {shown(merged[0])} and "
            f"{shown(spelt[seen[merged[0]]])} stay apart. If it holds amounts, spell them alike."
        )
    if 0 < 2 * len(words) < len(seen):
        warn_about_data(
            f"Column {shown(name)} is kept as text, as it has {listed(words)} among its numbers. "
            f"If that means missing, pass {request.adding('na_values', words[:1])}."
        )
    gaps = [cell for cell in distinct if spelling.is_missing(cell, among_words=bool(words))]
    text = {cell: unicodedata.normalize("NFC", str(cell)) for cell in distinct if cell not in gaps}
    frame.insert(at, name, np.array([text.get(cell, np.nan) for cell in cells], dtype=object))
    # NA may be North America or Namibia, and Nan a person.
    if words and (names := [cell for cell in gaps if str(cell).isalpha()]):
        frame.attrs.setdefault("read_as_missing", {})[name] = names[0]
        warn_about_data(
            f"In column {shown(name)}, {listed(names)} was read as missing. If it is a name like "
            f"{shown(words[0])}, pass {Cure(levels={name: names})}."
        )
