"""Columns that are not variables: names of rows, and labels such as a group or a subject."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pymc_ggm.data.messages import Cure, listed, shown, warn_about_data, worded
from pymc_ggm.data.times import holds_dates
from pymc_ggm.files.advice import Doubt, Option
from pymc_ggm.files.answers import is_answer, is_level, numbered
from pymc_ggm.files.cells import Cell, Spelling, is_number, parse_number
from pymc_ggm.files.request import Request

_FEATURE = (
    "gene|probe|probeset|transcript|protein|peptide|metabolite|feature|otu|asv|taxon|taxa|variable"
    "|symbol|ensembl|entrez|id_ref"
)
# The heading of a column that names variables, and of one that names rows of any kind.
_NAMES_VARIABLES = re.compile(rf"#?({_FEATURE})s?([ _.]?(gene|id|name|symbol))*", re.IGNORECASE)
_NAMES_ROWS = re.compile(r"(.*[ _.])?id|(sample|subject|name|case)s?(id)?", re.IGNORECASE)
_GENE = re.compile(r"ENS[A-Z]*[GT]\d{6,}.*|\w+_at|ILMN_\d+")
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:[\d:.]+)?")
_AMOUNT = re.compile(r"[^\w#]*\d[\d.,]*\s*[^\d\s]{0,4}")


def heads_variables(name: str) -> bool:
    """Whether a column of this name would hold the names of variables, such as genes."""
    return bool(_NAMES_VARIABLES.fullmatch(name))


def heads_row_names(name: Cell) -> bool:
    """Whether a column of this name would hold the names of the rows."""
    return bool(_NAMES_VARIABLES.fullmatch(str(name)) or _NAMES_ROWS.fullmatch(str(name)))


def are_row_names(name: str, cells: Sequence[Cell], beside: set[Cell], request: Request) -> bool:
    """Whether a first column that has a name, and starts with `cells`, names the rows.

    `beside` holds cells of the other columns. Words that occur there too are answers, and so
    are all words of a table without numbers.
    """
    spelling = request.spelling(name)
    if request.needs_row_names:
        return heads_row_names(name) or (bool(cells) and not all(map(_is_value, cells)))
    if not cells or request.mentions(name) or not all(map(spelling.is_text, cells)):
        return False
    are_answers = all(is_level(cell, spelling) for cell in cells) or (
        not heads_row_names(name)
        and (
            all(_AMOUNT.fullmatch(str(cell)) for cell in cells)
            or (all(map(numbered, cells)) and any(map(numbered, beside)))
            or 2 * len(beside.intersection(cells)) >= len(cells)
            or all(spelling.is_text(cell) and not is_answer(cell, spelling) for cell in beside)
        )
    )
    return len(set(cells)) == len(cells) and not are_answers


def _is_value(cell: Cell) -> bool:
    return not Spelling([]).is_text(cell)


def row_names(name: str, cells: Sequence[Cell], names: list[str], request: Request) -> pd.Index:
    """The index from the column `name`, with a note. `names` are those of the variables."""
    index = pd.Index(list(map(str, cells)), name=name)
    if request.needs_row_names or set(index) == set(names):
        return index
    if not index.is_unique:
        raise Doubt(
            f"column {shown(name)} has no numbers, and cannot name the rows, since "
            f"{shown(index[index.duplicated()][0])} occurs twice.",
            Option("Leave it out with {}.", Cure(exclude=name)),
            Option("Keep a group, a subject or a covariate with {}.", Cure(labels=name)),
        )
    # As times, they show a series' order and gaps.
    if all(map(_ISO_TIME.fullmatch, index)):
        times = pd.to_datetime(index, format="ISO8601", errors="coerce")
        if not times.hasnans:
            warn_about_data(f"Column {shown(name)} holds times, so it was taken for row labels.")
            return times
    if holds_dates(index):
        warn_about_data(
            f"Column {shown(name)} holds times, so it was taken for row labels, as text. "
            + series_advice(name).replace("{}", str(Cure(labels=name)))
        )
    elif not _lists_variables(name, cells):
        warn_about_data(
            f"Column {shown(name)} has a different word in each row ({listed(cells[:3])}), so it "
            f"was taken for row labels. If these are the variables, pass {Cure(transpose=True)}."
        )
    return index


def series_advice(times: str | list[str]) -> str:
    """How to order rows by these columns. In Python, ``{}`` stands for the option to keep them."""
    by_time = Cure(time=times)
    steps = worded(f"keep {{}}, and pass {by_time} to fit", f"pass {by_time}")
    return f"For a series in time, {steps}."


def unnamed_row_names(cells: Sequence[Cell] | np.ndarray, line: int, request: Request) -> pd.Index:
    """The index from a first column without a name. It starts on `line`."""
    if isinstance(cells, np.ndarray):
        index = pd.Index(cells)
    elif request.needs_row_names or not all(map(is_number, cells)):
        return pd.Index(list(map(str, cells)))
    else:
        index = pd.Index([int(cell) for cell in cells if str(cell).isdecimal()])
    if len(index) < len(cells) or not index.is_unique:
        raise ValueError(
            f"the first column has no name, but its values ({listed(cells)}) are not row names, "
            "which are text or distinct whole numbers. Name or delete it, or look for an unquoted "
            f"decimal comma from line {line} on."
        )
    if not index.is_monotonic_increasing:
        warn_about_data(
            f"The first column has no name, so its values ({listed(index)}) were taken for row "
            "names. Name it if it is a variable."
        )
    return index


def hint_at_transposing(name: str, cells: Sequence[Cell], names: list[str]) -> None:
    """Warn if the first column, called `name`, seems to list the variables."""
    if _lists_variables(name, cells) and not set(map(str, cells)) <= set(names):
        warn_about_data(
            f"The rows seem to be the variables ({listed(cells[:3])}), but are read as "
            f"observations: the network would be one of {listed(names[:3])} and the other "
            f"columns. Pass {Cure(transpose=True)} for a network of the rows."
        )


def _lists_variables(name: str, cells: Sequence[Cell]) -> bool:
    first = [str(cell) for cell in cells[:20]]
    if _NAMES_VARIABLES.fullmatch(name):
        # Numbers under "protein" are amounts of it, but under "protein_id" they are names.
        return not any(map(is_number, first)) or name.lower().endswith("id")
    return bool(first) and all(map(_GENE.fullmatch, first))


def kept_column(name: str, cells: Sequence[Cell], spelling: Spelling, decimal: str) -> pd.Series:
    """A column of labels: numbers if all are and no two spellings merge, and otherwise text."""
    numbers = {cell: parse_number(cell, decimal) for cell in dict.fromkeys(cells)}
    seen = {
        cell: number
        for cell, number in numbers.items()
        if not spelling.is_missing(cell) and number not in spelling.codes
    }
    words = [cell for cell, number in seen.items() if number is None]
    # Leading zeros, and digits past those of a float, would be lost.
    if not words and not any(re.fullmatch(r"0\d+|-?\d{16,}", str(cell)) for cell in seen):
        spelt = {number: cell for cell, number in seen.items()}
        merged = [cell for cell, own in seen.items() if _digits(cell) != _digits(spelt[own])]
        if not merged:
            values = np.array([seen.get(cell, np.nan) for cell in cells], dtype=float)
            is_whole = (values == values.round()).all() and (np.abs(values) < 1e15).all()
            return pd.Series(values.astype(np.int64) if is_whole else values)
        warn_about_data(
            f"Column {shown(name)} is kept as text, so that {shown(merged[0])} and "
            f"{shown(spelt[seen[merged[0]]])} stay apart. If it holds amounts, write each in one "
            "way."
        )
    if 0 < 2 * len(words) < len(seen):
        warn_about_data(
            f"Column {shown(name)} is kept as text, as it has {listed(words)} among its numbers. "
            f"If that means missing, pass {Cure(na_values=words[0])}."
        )
    gaps = [cell for cell in numbers if cell not in seen]
    gaps = list(filter(spelling.is_missing_among_words, gaps)) if words else gaps
    text = {
        cell: unicodedata.normalize("NFC", str(cell))
        for cell in numbers
        if cell in seen or (cell not in gaps and spelling.is_missing(cell))
    }
    column = pd.Series(np.array([text.get(cell, np.nan) for cell in cells], dtype=object))
    # NA may be North America or Namibia, and Nan a person.
    names = [cell for cell in gaps if str(cell).isalpha() and str(cell).lower() not in spelling.own]
    if words and names:
        column.attrs["read_as_missing"] = names[0]
        warn_about_data(
            f"In column {shown(name)}, {listed(names)} was read as missing. If it is a name like "
            f"{shown(words[0])}, pass {Cure(levels={name: names})}."
        )
    return column


def _digits(number: Cell) -> str:
    """Programs write one amount as 3 and as 3.0, or as 0.0 and -0.0. That makes no two labels."""
    return re.sub(r"^[+\-−]|[.,]0*$", "", str(number))


def with_kept_columns(
    frame: pd.DataFrame, kept: Mapping[str, pd.Series], order: list[str]
) -> pd.DataFrame:
    """The frame with the columns of labels, each at its place in `order`."""
    for position, name in enumerate(order):
        if name in kept:
            frame.insert(position, name, kept[name].to_numpy())
            if word := kept[name].attrs.get("read_as_missing"):
                frame.attrs.setdefault("read_as_missing", {})[name] = word
    return frame
