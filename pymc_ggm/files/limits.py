"""Refuse, before it is unpacked, a file that is too large to be a table."""

from pymc_ggm.data.messages import worded
from pymc_ggm.memory import require_memory

MOST_BYTES = 2_000_000_000

# What a cell costs as a float, and as an object in a row of a sheet.
NUMBER_BYTES, SHEET_CELL_BYTES = 8, 64


def _remedy() -> str:
    other_way = worded(", or pass a data frame in place of the file", "")
    return f"Save only the rows and columns that you need{other_way}."


def require_within_limit(n_bytes: float) -> None:
    """Raise an error if a file that unpacks to `n_bytes` is past the stated limit."""
    if n_bytes > MOST_BYTES:
        raise ValueError(
            f"the file unpacks to more than the limit of {MOST_BYTES / 1e9:g} GB. {_remedy()}"
        )


def refuse_forecast(n_bytes: float) -> None:
    """Raise an error if the start of a compressed file points to a size far past the limit."""
    if n_bytes > 1.5 * MOST_BYTES:
        raise ValueError(
            f"judged by its start, the file unpacks to {n_bytes / 1e9:,.1f} GB, past the limit of "
            f"{MOST_BYTES / 1e9:g} GB. {_remedy()}"
        )


def require_room(n_bytes: float) -> None:
    """Raise an error if `n_bytes` are past the limit, or past this machine's memory."""
    require_within_limit(n_bytes)
    # The bytes are held beside what is made of them. A small file is not worth the question.
    if n_bytes > 1e7:
        require_memory(2 * n_bytes, "Reading the file", _remedy())
