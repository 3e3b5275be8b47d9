"""From the columns of any file to numbers, labels and row names, or to advice on why not."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from pymc_ggm.data import messages
from pymc_ggm.data.frames import answer, holds_dates, is_ordered
from pymc_ggm.data.messages import Cure, columns_named, listed, shown, warn_about_data, worded
from pymc_ggm.files.cells import OWED, Cell, Spelling, as_cell, is_number, numbered, parse_number
from pymc_ggm.files.layout import HEADS_ROWS, HEADS_VARIABLES
from pymc_ggm.files.matrix import STARS
from pymc_ggm.files.request import Request, Source, cells_of
from pymc_ggm.files.text import SURVEYED_ROWS

_MOST_LEVELS = 12
_ITEM = re.compile(r"(?i)(item|question|variable|measure|key|name)([ _.]?(id|name))?")
_VALUE = re.compile(r"(?i)value|answer|response|score|rating|resp")
_ANNOTATION = re.compile(r"(?i)chr(om(osome)?)?|seqnames|start|end|strand|(gene.?)?length|width")
_NO_ANSWER = re.compile(
    r"(?i)missing|refus(ed|al)|(do not|don.?t) know|dk|n/?a|no (answer|response)|prefer not to .*"
    r"|not (applicable|answered|asked)"
)


def interpret(source: Source, request: Request) -> pd.DataFrame:
    """The requested columns as floats, but for those that are kept as labels."""
    header, frame, corner = source.header, source.frame, source.header[0]
    has_row_names = _has_row_names(source, request)
    chosen = request.choose(header, aside=[corner] * has_row_names)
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
        raise ValueError(_why_not_numbers(source, request, chosen, strangers))
    if (is_infinite := np.isinf(table)).any():
        row, position = np.argwhere(is_infinite)[0]
        raise ValueError(f"{_place(source, row, names[position])} is infinite.")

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
    # Where other numbers have a minus sign, brackets mean something else.
    if any(number and str(cell)[0] in "-−" for cell, number in values.items()):
        stranger = next((cell for cell in values if OWED.fullmatch(str(cell))), stranger)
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
            f"{messages.joined(found)}. Pass {request.adding('na_values', words)} if they are none."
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
            f"{shown(index[index.duplicated()][0])} occurs twice. {_keep_or_drop([name], request)}"
        )
    if holds_dates(index):
        note = f"Column {shown(name)} holds times, so it was taken for row labels"
        is_iso = index.str.fullmatch(r"\d{4}-\d\d-\d\d([ T]\d\d:[\d:.]+)?")
        times = pd.to_datetime(index.where(is_iso), format="ISO8601", errors="coerce")
        as_text = f", as text. {_series_advice([name], [], request)}"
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


def _place(source: Source, row: int, name: str) -> str:
    """Where a cell is, as its user would find it."""
    where = f"line {source.frame.index[row]}" if source.decimal else f"row {row + 1}"
    return f"{where}, column {shown(name)}"


def _why_not_numbers(source: Source, request: Request, chosen: dict, strangers: dict) -> str:
    """Name the columns of text, or else the first stray cell. `strangers` has each one's row."""
    start = source.frame.head(10**6 // len(chosen) + 1)
    cells = pd.DataFrame({name: cells_of(start[i]) for name, i in chosen.items()}, dtype=object)
    examples = {n: as_cell(source.frame[chosen[n]].iloc[row]) for n, row in strangers.items()}
    texts = {}
    for name, example in examples.items():
        top, spelling = cells[name][:SURVEYED_ROWS], request.spelling(name)
        is_scale = 2 * sum(map(bool, map(numbered, top))) > sum(map(spelling.is_text, top))
        if not (is_scale or any(is_number(c) or spelling.level(c) is not None for c in top)):
            texts[name] = example
    if texts:
        return _text_advice(texts, cells, request)
    name = min(strangers, key=strangers.__getitem__)
    cell, spelling, mark = examples[name], request.spelling(name), source.decimal or "."
    found = f"{_place(source, strangers[name], name)} has {shown(cell)}"
    has_digit = re.search(r"\d", str(cell))
    as_missing = f"Pass {request.adding('na_values', [cell])} if it means missing."
    if spelling.level(cell) is not None:
        return f"{found} among numbers that are not levels. List those too, in their order."
    if spelling.must_fit or (spelling.levels and not has_digit):
        fits = "not" if spelling.must_fit else "neither a number nor"
        return f"{found}, which is {fits} among the levels {listed(spelling.levels)}. {as_missing}"
    if is_number(cell) and not OWED.fullmatch(str(cell)):
        return f"{found}, but the file's decimal mark is {mark!r}. Use one mark only."
    if str(cell)[0] in "<≤>≥" and is_number(str(cell)[1:].lstrip("=")):
        return (
            f"{found}, a limit of detection. Replace such cells by one number beyond the limit, "
            f"and fit with {Cure(family='copula')}, which reads only their order."
        )
    if has_digit and not str(cell).startswith("#"):
        drop = f"or pass {request.adding('exclude', [name])} if the column is no variable"
        return f"{found}, which is not a plain number such as -12{mark}5. Correct it, {drop}."
    return f"{found}, which is not a number. Correct it. {as_missing}"


def _text_advice(examples: dict[str, Cell], cells: pd.DataFrame, request: Request) -> str:
    """The error for columns without numbers, each with an example. `cells` is the table as text."""
    names = list(examples)
    found = f"there are no numbers in {columns_named(names)}, but text or dates such as "
    found += f"{listed(list(examples.values())[:2])}."
    if any(STARS.search(str(cell)) for cell in examples.values()):
        return (
            f"{found} If this is a printed matrix, give each variable one row and one column, in "
            "the same order, even if they are blank."
        )
    if request.transpose:
        return f"{found} Leave out what is no observation with {request.adding('exclude', names)}."
    if (roles := _long_format(cells, request)) and set(names) & {*roles[0], roles[1]}:
        rows, item, value = roles
        pivot = Cure(index=rows if len(rows) > 1 else rows[0], columns=item, values=value)
        how = f" To do so, read it with {request.adding('labels', [*rows, item])}, and call "
        return (
            f"the table seems to be in long format: each row has one {shown(value)}, of one "
            f"{shown(item)}. Pivot it, so that each {shown(item)} has a column and each "
            f"{' and '.join(map(shown, rows))} a row." + worded(f"{how}.pivot({pivot}).", "")
        )
    if HEADS_VARIABLES.fullmatch(names[0]):
        return f"{found} If the rows are the variables, pass {Cure(transpose=True)}."
    gap = request.any_spelling().is_missing
    words = {n: [str(c) for c in cells[n].unique()[:40] if not gap(c, True)] for n in names}
    if dates := [name for name in names if holds_dates(pd.Series(words[name], dtype=object))]:
        # Without its times, a series whose rows are out of order would be read as it lies. The
        # best column has the fewest gaps and the finest steps. A bare date needs its hour.
        hours = [name for name in names if re.match(r"\d\d?:\d\d", str(examples[name]))]
        rank = {n: (cells[n].map(gap).sum(), -cells[n].nunique()) for n in dates + hours}
        time = [min(dates, key=rank.__getitem__)]
        time += sorted(hours, key=rank.__getitem__)[: ":" not in str(examples[time[0]])]
        series = _series_advice(time, [name for name in rank if name not in time], request)
        return f"{found} {series} If the order does not matter, exclude {listed(time)} instead."
    every = [word for name in names if len(words[name]) <= _MOST_LEVELS for word in words[name]]
    answers, scale = list({word.lower(): word for word in every}.values()), ""
    if len(answers) > 1:
        # The order is not guessed, since a wrong one would pass unseen.
        scale = (
            f"If they are answers on a scale, pass {Cure(levels=[...])} with its words from the "
            f"lowest to the highest, for all columns or by column. The file has {listed(answers)}."
        )
    if len(names) > 8 or not set(cells) - {*names, *request.labels}:
        choice = f"Save the answers as numbers, or choose some with {Cure(columns=...)}."
        return f"{found} {scale or choice}"
    advice = [scale, _keep_or_drop(names, request)][:: 1 if len(set(every)) < len(every) else -1]
    return " ".join(filter(None, [found, *advice]))


def _keep_or_drop(names: list[str], request: Request) -> str:
    """The two things to do with columns of text."""
    return (
        f"Leave out what is no variable with {request.adding('exclude', names)}. Keep a group, a "
        f"subject or a covariate with {request.adding('labels', names)}."
    )


def _series_advice(time: list[str], spare: list[str], request: Request) -> str:
    """How to order the rows by `time`, and leave out the `spare` columns of times."""
    by_time = Cure(time=time if len(time) > 1 else time[0])
    drop = f" and {request.adding('exclude', spare)}" if spare else ""
    steps = f"read with {request.adding('labels', time)}{drop}, and pass {by_time} to fit"
    return f"For a series in time, {worded(steps, f'pass {by_time}{drop}')}."


def _long_format(cells: pd.DataFrame, request: Request) -> tuple[list[str], str, str] | None:
    """The columns of the observation, the variable and the value, if a row holds one value."""
    if cells.shape[1] > 8:
        return None
    counts = cells.nunique()
    repeated = [name for name in cells if 1 < counts[name] < len(cells)]
    items = [name for name in repeated if name not in request.labels]
    item = next(filter(_ITEM.fullmatch, items), None)
    value = next(filter(_VALUE.fullmatch, cells), None)
    if item and value and (rest := [name for name in cells if name not in (item, value)]):
        keys = (rest[:n] for n in range(1, len(rest)))
        return next((k for k in keys if not cells.duplicated([*k, item]).any()), rest), item, value
    # Without such names: two columns cross, and only one other varies within the first.
    repeated.sort(key=lambda name: (not HEADS_ROWS.fullmatch(name), -counts[name]))
    for row, item in permutations(repeated, 2):
        is_item = item in items and not HEADS_ROWS.fullmatch(item)
        is_crossed = len(cells) >= 0.75 * counts[row] * counts[item]
        if is_item and is_crossed and not cells.duplicated([row, item]).any():
            varies = cells.groupby(row).nunique().max() > 1
            if len(values := varies.index[varies].drop(item)) == 1:
                return [row], item, values[0]
    return None
