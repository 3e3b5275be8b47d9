"""Data known only through their covariance or correlation matrix."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from pymc_ggm.data.arguments import count, symmetric
from pymc_ggm.data.frames import as_frame, checked_names, label_text
from pymc_ggm.data.messages import columns_named, shown, warn_about_data, worded

MIN_ROWS = 3


def to_correlation(covariance: np.ndarray) -> np.ndarray:
    """The correlations, which are 0 beside a variance of 0."""
    scale = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    correlation = covariance / np.outer(scale, scale)
    np.fill_diagonal(correlation, covariance.diagonal() > 0)
    return correlation


def rounding_steps(values: np.ndarray) -> np.ndarray:
    """For each column 1, 0.1, 0.01, ..., the last decimal place in use; 0 if there is none."""
    steps = np.zeros(values.shape[1])
    for decimals in range(6, -1, -1):
        scaled = values * 10.0**decimals
        # Wide enough for single precision, unless that would let any number pass.
        tolerance = np.clip(2e-7 * np.abs(scaled), 0, 0.01)
        steps[~(np.abs(scaled - scaled.round()) > tolerance).any(axis=0)] = 10.0**-decimals
    return steps


def _is_mirrored(values: np.ndarray) -> bool:
    """Whether a square is symmetric, or has one half of blanks or zeros."""
    is_triangle = any(not np.triu(np.nan_to_num(each), 1).any() for each in (values, values.T))
    return is_triangle or bool(np.allclose(values, values.T, rtol=1e-3, atol=0, equal_nan=True))


def refuse_matrix(raw: np.ndarray) -> None:
    """Raise an error if what is given as rows is a matrix of the variables."""
    if raw.shape[0] != raw.shape[1] or len(raw) < 2 or not _is_mirrored(raw):
        return
    diagonal, hint = np.diag(raw), ""
    if np.allclose(diagonal, 1) or np.isnan(diagonal).all():
        kind = "a correlation matrix"
    elif len(raw) > 2 and (diagonal > 0).all():
        kind = "a covariance matrix"
    elif len(raw) > 2 and not diagonal.any() and np.nan_to_num(raw).any():
        kind = "a matrix with 0 on its diagonal"
        hint = "Distances, partial correlations and the weights of a network cannot be fitted. If "
        hint += "it holds correlations, put 1 on its diagonal. "
    else:
        return
    call = worded("Covariance(matrix, n), with n", "--sample-size N, with N")
    raise ValueError(
        f"data looks like {kind}, of {len(raw)} variables, and not like rows of observations. "
        f"{hint}Pass {call} the number of rows behind it."
    )


def _completed(frame: pd.DataFrame) -> np.ndarray:
    """The rows in the columns' order, a blank half mirrored, and 1 on a blank diagonal."""
    values, (rows, columns) = frame.to_numpy(copy=True), ([*map(label_text, a)] for a in frame.axes)
    # With the rows out of order, some variance would be outdone by the entries beside it.
    variances = np.abs(np.diag(values))
    is_in_order = not (values**2 > np.outer(variances, variances) * (1 + 1e-6)).any()
    are_positions = rows == list(map(str, range(len(rows))))
    if set(rows) == set(columns) and not (are_positions and is_in_order and _is_mirrored(values)):
        values = values[[rows.index(column) for column in columns]]
    above = np.triu_indices(len(values), 1)
    for view in (values, values.T):
        half, other = view[above], view.T[above]
        if len(values) > 2 and not half.any() and other.any() and not np.isnan(other).any():
            warn_about_data("matrix has only zeros in one half, so the other half was mirrored.")
            view[above] = other
        elif np.isnan(half).all():
            view[above] = other
    if np.isnan(np.diag(values)).all() and not (np.abs(values) > 1).any():
        np.fill_diagonal(values, 1)
    return values


def _repaired(matrix: np.ndarray) -> np.ndarray:
    """A positive definite matrix with this diagonal, whose entries round to these.

    It is found by projecting in turn on the two conditions.
    """
    # An entry 0.5 counts as 0.50.
    error = min(float(rounding_steps(matrix.reshape(-1, 1))[0]), 0.01) / 2
    scale = np.outer(*[np.sqrt(np.diag(matrix))] * 2)
    correlation, slack = matrix / scale, 0.999 * error / scale
    np.fill_diagonal(slack, 0)
    eigenvalues, vectors = np.linalg.eigh(correlation)
    least = f"as a correlation matrix its smallest eigenvalue is {eigenvalues[0]:.3g}"
    # No change within the slack can raise the least eigenvalue by more.
    reach = eigenvalues[0] + np.abs(vectors[:, 0]) @ slack @ np.abs(vectors[:, 0])
    # Well clear of singular if possible, since a singular matrix makes its edges certain.
    for floor in min(reach, slack.max()) * np.repeat([0.5, 0.1, 0.01], 60 if reach > 0 else 0):
        lifted = (vectors * np.maximum(eigenvalues, floor)) @ vectors.T
        within = np.clip((lifted + lifted.T) / 2, correlation - slack, correlation + slack)
        eigenvalues, vectors = np.linalg.eigh(within)
        if eigenvalues[0] > floor / 2:
            warn_about_data(
                f"matrix is indefinite through rounding ({least}), and was repaired by moving its "
                f"entries by less than {error:g}. It is nearly singular, so some edges hang on the "
                "lost digits: use more of them if you can."
            )
            return within * scale
    raise ValueError(
        f"matrix must be positive semi-definite, but is indefinite: {least}, more than rounding "
        "explains. The usual causes are a mistyped entry and pairwise deletion of missing values."
    )


class Covariance:
    """A sample covariance or correlation matrix, accepted wherever data are.

    Parameters
    ----------
    matrix : array_like or data frame of shape (p, p)
        Symmetric and positive semi-definite, with the divisor ``n - 1``. It is copied. One half may
        be blank (NaN), and so may the diagonal of correlations.
    n : int
        The number of rows from which the matrix was computed. If cells were missing, that number
        overstates the evidence: pass the rows themselves, or the mean number that a pair shares.
    names : sequence, optional
        The variables' names. By default a frame's columns, or else 0 to p - 1.

    Warns
    -----
    DataWarning
        If the matrix has a higher rank than `n` rows can give, or is indefinite through rounding
        and has been repaired.

    Examples
    --------
    >>> Covariance([[1.0, 0.4], [0.4, 1.0]], n=50, names=["height", "weight"])
    Covariance(n=50, names=('height', 'weight'))
    """

    def __init__(self, matrix: Any, n: int, names: Iterable[Hashable] | None = None) -> None:
        frame = as_frame(matrix, "matrix")
        if len(frame) != frame.shape[1]:
            given = worded("Covariance: pass them as they are", "--sample-size")
            raise ValueError(
                f"matrix must be square, got shape {frame.shape}. Rows need no {given}."
            )
        if len(frame) < 2:
            raise ValueError(f"matrix must cover at least 2 variables, got shape {frame.shape}.")
        self.n = count("n", n, minimum=MIN_ROWS)
        self.names = checked_names(frame.columns if names is None else names, "names")
        if isinstance(names, str) or len(self.names) != len(frame):
            raise ValueError(f"names must list the {len(frame)} variables, got {shown(names)}.")
        self.matrix = symmetric("matrix", _completed(frame), self.names)
        if (flat := np.flatnonzero((variances := np.diag(self.matrix)) <= 0)).size:
            raise ValueError(
                f"matrix must have a positive diagonal, but has the variance {variances[flat[0]]:g}"
                f" in {columns_named(self.names[i] for i in flat)}. Correlations have 1 there."
            )
        eigenvalues = np.linalg.eigvalsh(to_correlation(self.matrix))
        # An eigenvalue this small is rounding error, even in single precision.
        if eigenvalues[0] < -(zero := 1e-6 * eigenvalues[-1]):
            # Rounding has moved the zero eigenvalues as far up as down.
            self.matrix, zero = _repaired(self.matrix), -3 * eigenvalues[0]
        if (rank := (eigenvalues > zero).sum()) >= self.n:
            size = worded("n", "--sample-size")
            warn_about_data(
                f"matrix has {'full ' * int(rank == len(frame))}rank {rank}, but {size}={self.n} "
                f"centred rows give at most {self.n - 1}. {size} must be the sample size, not the "
                "number of variables, and the matrix must not be a shrunken estimate."
            )

    def __repr__(self) -> str:
        return f"Covariance(n={self.n}, names={shown(self.names)})"
