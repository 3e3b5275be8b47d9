"""Answers in words: the user's levels, yes and no, and numbered ones such as '1 - Never'."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_ggm.data.design import answer
from pymc_ggm.data.messages import Cure, joined, listed, shown, warn_about_data
from pymc_ggm.files.advice import Doubt, Option
from pymc_ggm.files.cells import Cell, Spelling, tidy_name

MOST_LEVELS = 12

_NUMBERED = re.compile(
    r"\(?(?P<number>[+-]?[0-9]{1,3})(?: [-–—] | ?[=:.)] ?| (?=\()|-(?=[A-Z][a-z]))"
    r"(?P<meaning>\(?[^\W\d_].*)"
)
# A date, or what a spreadsheet made of a number such as 1.2.
_DATE = re.compile(
    r"(jan|feb|m[aä]r|mrz|apr|ma[iy]|ju[nl]|aug|sep|o[ck]t|nov|de[cz])\b.*|.*\d{4}.*", re.IGNORECASE
)
_NO_ANSWER = re.compile(
    r"missing|refus(ed|al)|(do not|don.?t) know|dk|n/?a|no (answer|response)|prefer not to .*"
    r"|not (applicable|answered|asked)",
    re.IGNORECASE,
)

Meanings = dict[Any, str]


def numbered(cell: Cell) -> tuple[int, str] | None:
    """The number and the meaning of an answer such as '1 - Never'."""
    found = _NUMBERED.fullmatch(tidy_name(cell)) if isinstance(cell, str) else None
    if found is None or _DATE.fullmatch(meaning := found["meaning"]):
        return None
    return int(found["number"]), meaning[1:].removesuffix(")") if meaning[0] == "(" else meaning


def is_level(cell: Cell, spelling: Spelling) -> bool:
    """Whether the cell is yes, no, or one of the user's levels."""
    return answer(cell) is not None or spelling.level(cell) is not None


def is_answer(cell: Cell, spelling: Spelling) -> bool:
    """Whether the cell is a word that can stand for a number."""
    return is_level(cell, spelling) or numbered(cell) is not None


def fill_in(
    values: np.ndarray, words: Mapping[Cell, Any], spelling: Spelling
) -> tuple[Meanings, Cell | None]:
    """Write a column's answers into `values`, which holds its numbers. `words` has their rows.

    Gives the meanings of the codes and, if the cells fit no one scale, a cell that stands out.
    """
    if not words and not spelling.has_own_levels:
        return {}, None
    numbers = np.unique(values[~np.isnan(values)]).tolist()
    strangers = [cell for cell in [*words, *numbers] if spelling.level(cell) is None]
    if not strangers:
        before = values.copy()
        for cell, rows in [*words.items(), *((each, before == each) for each in numbers)]:
            values[rows] = spelling.level(cell)
        return dict(enumerate(spelling.levels)), None
    if spelling.has_own_levels:
        return {}, strangers[0]

    # Among measurements, "no" is not 0.
    if all(answer(word) is not None for word in words) and set(numbers) <= {0, 1}:
        for word, rows in words.items():
            values[rows] = answer(word)
        return {}, None

    meanings: Meanings = {}
    for word, rows in words.items():
        if (found := numbered(word)) is None:
            return {}, strangers[0] if strangers[0] in words else word
        number, meaning = found
        is_taken = number in numbers or meanings.setdefault(number, meaning) != meaning
        if is_taken or any(each % 1 for each in numbers):
            return {}, word
        values[rows] = np.nan if spelling.names(number, meaning) else number
    return dict(sorted(meanings.items())), None


def as_missing(cell: Cell) -> Option:
    """Advice for a word that stands where a number should."""
    return Option("Pass {} if it means missing.", Cure(na_values=cell))


def level_error(place: str, cell: Cell, spelling: Spelling) -> Doubt:
    """The error for a cell that keeps its column from being read by the user's levels."""
    if spelling.level(cell) is not None:
        return Doubt(f"{place} among numbers that are not levels. List those too, in their order.")
    fits = "not" if spelling.has_own_levels else "neither a number nor"
    return Doubt(
        f"{place}, which is {fits} among the levels {listed(spelling.levels)}.", as_missing(cell)
    )


def levels_option(words: Mapping[str, Sequence[Cell]]) -> Option | None:
    """Advice to name the levels of columns with these words, if they are few enough."""
    every = [str(word) for own in words.values() if len(own) <= MOST_LEVELS for word in own]
    every = list({word.lower(): word for word in every}.values())
    if len(every) < 2:
        return None
    coded = [re.fullmatch(r"(\D+)([0-9]{1,3})", word) for word in every]
    if len({each and each[1] for each in coded}) == 1 and coded[0]:
        every.sort(key=lambda word: int(re.sub(r"\D", "", word)))
        return Option("If they are answers in this order, pass {}.", Cure(levels=every))
    # The order is not guessed, since a wrong one would pass unseen.
    these = ", ".join(map(shown, every[:MOST_LEVELS])).replace("{}", "{ }")
    return Option(
        f"If they are answers on a scale, pass {{}} with its words from the lowest to the highest, "
        f"for all columns or by column. The file has {these}"
        f"{' and more' if len(every) > MOST_LEVELS else ''}.",
        Cure(levels=[...]),
        Cure(levels=every),
    )


def with_meanings(frame: pd.DataFrame, meanings: dict[str, Meanings]) -> pd.DataFrame:
    """Attach the meanings of codes, and point out those that stand for no answer."""
    found = [
        (name, code, str(label))
        for name, known in meanings.items()
        for code, label in known.items()
        if _NO_ANSWER.fullmatch(str(label).strip()) and (frame[name] == code).any()
    ]
    if found:
        places = joined(
            f"{code:g} ({shown(label)}) in {shown(name)}" for name, code, label in found
        )
        words = sorted({label for _, _, label in found})
        warn_about_data(
            f"The file does not declare these codes missing, so they count as answers: {places}. "
            f"Pass {Cure(na_values=words[0] if len(words) == 1 else words)} if they are none."
        )
    if meanings:
        frame.attrs["value_labels"] = meanings
    return frame
