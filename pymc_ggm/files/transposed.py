"""Files with a row for each variable. They are turned last, so that errors name true lines."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_ggm.data.messages import Cure, argument, shown, warn_about_data
from pymc_ggm.files.cells import Cell, is_number
from pymc_ggm.files.labels import kept_column, with_kept_columns
from pymc_ggm.files.request import Request


def before_transposing(request: Request, header: list[str]) -> Request:
    """The part of the request that concerns the file's own columns."""
    if any(name not in request.labels for name in request.levels):
        raise ValueError(
            f"{argument('levels')} needs a column for each variable, and so cannot go with "
            f"{Cure(transpose=True)}."
        )
    words = [each for own in request.na_values.values() for each in own if not is_number(str(each))]
    na_values: dict[str | None, list] = {None: words}
    exclude = [name for name in request.exclude if name in header]
    return Request(None, exclude, [], na_values, needs_row_names=True)


def transposed(
    frame: pd.DataFrame,
    header: list[str],
    request: Request,
    kept: Mapping[str, Mapping[str, Cell]],
    decimal: str = ".",
) -> pd.DataFrame:
    """Turn `frame`. `kept` holds the rows of labels, each a cell for each of the file's columns."""
    names = list(map(str, frame.index))
    if isinstance(frame.index, pd.RangeIndex):
        names = [f"V{number + 1}" for number in frame.index]
        warn_about_data(
            f"The first column ({shown(frame.columns[0])}) was taken for an observation, so the "
            f"variables are named V1 to V{len(names)}. If it holds their names, head it 'id'."
        )
    if "" in names:
        raise ValueError(f"variable {names.index('') + 1} has no name in the first column.")
    names += kept
    request = replace(request, exclude=[name for name in request.exclude if name not in header])
    chosen = request.choose(names)
    numeric = [position for position in chosen if position < len(frame)]
    table = frame.to_numpy()[numeric]
    for row, spelling in zip(table, request.spellings(names[i] for i in numeric), strict=True):
        if spelling.codes:
            row[np.isin(row, spelling.codes)] = np.nan
    turned = pd.DataFrame(table.T, index=frame.columns, columns=[names[i] for i in numeric])
    columns = {
        name: kept_column(name, [cells[i] for i in frame.columns], request.spelling(name), decimal)
        for name, cells in kept.items()
    }
    return with_kept_columns(turned, columns, [names[position] for position in chosen])
