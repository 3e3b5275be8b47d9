"""Data known only through their covariance or correlation matrix."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from pymc_ggm.data.arguments import count, symmetric
from pymc_ggm.data.frames import checked_columns, checked_names, label_text, numbers, to_pandas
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


def _halves(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    above = np.triu_indices(len(values), 1)
    return values[above], values.T[above]


def _is_mirrored(values: np.ndarray) -> bool:
    """Whether a square is symmetric, or has one half of blanks or zeros."""
    upper, lower = _halves(values)
    is_triangle = any(not np.nan_to_num(half).any() for half in (upper, lower))
    return is_triangle or bool(np.allclose(upper, lower, rtol=1e-3, atol=0, equal_nan=True))


def refuse_matrix(raw: np.ndarray) -> None:
    """Raise an error if what is given as rows is a matrix of the variables."""
    if raw.shape[0] != raw.shape[1] or len(raw) < 2 or not _is_mirrored(raw):
        return
    diagonal = np.diag(raw)
    is_correlation = np.allclose(diagonal, 1) or np.isnan(diagonal).all()
    call = worded("Covariance(matrix, n), with n", "--sample-size N, with N")
    advice = f"Pass {call} the number of rows behind it."
    if is_correlation or (len(raw) > 2 and (diagonal > 0).all()):
        raise ValueError(
            f"data looks like a {'correlation' if is_correlation else 'covariance'} matrix of "
            f"{len(raw)} variables, not like rows of observations. {advice}"
        )
    if len(raw) > 2 and not diagonal.any() and np.nan_to_num(raw).any():
        raise ValueError(
            f"data looks like a matrix of {len(raw)} variables with 0 on its diagonal, not like "
            "rows of observations. Distances, partial correlations and the weights of a network "
            f"cannot be fitted. If it holds correlations, put 1 on its diagonal. {advice}"
        )


def _completed(values: np.ndarray) -> np.ndarray:
    """The square with a blank half mirrored, and 1 on a blank diagonal among correlations."""
    values = values.copy()
    above = np.triu_indices(len(values), 1)
    for view in (values, values.T):
        half, other = _halves(view)
        if len(values) > 2 and not half.any() and other.any() and not np.isnan(other).any():
            warn_about_data("matrix has only zeros in one half, so the other half was mirrored.")
            view[above] = other
        elif np.isnan(half).all():
            view[above] = other
    if np.isnan(np.diag(values)).all() and not (np.abs(values) > 1).any():
        np.fill_diagonal(values, 1)
    return values


def _unrounded(matrix: np.ndarray, error: float) -> np.ndarray | None:
    """A positive definite matrix with this diagonal, and no entry further off than `error`.

    It is found by projecting in turn on the two conditions. None if that fails.
    """
    scale = np.outer(*[np.sqrt(np.diag(matrix))] * 2)
    correlation, slack = matrix / scale, 0.999 * error / scale
    np.fill_diagonal(slack, 0)
    eigenvalues, vectors = np.linalg.eigh(correlation)
    # No change within the slack can raise the least eigenvalue by more.
    reach = eigenvalues[0] + np.abs(vectors[:, 0]) @ slack @ np.abs(vectors[:, 0])
    if reach <= 0:
        return None
    # Well clear of singular if possible, since a singular matrix makes its edges certain.
    for floor in min(reach, slack.max()) * np.array([0.5, 0.1, 0.01]):
        for _ in range(60):
            lifted = (vectors * np.maximum(eigenvalues, floor)) @ vectors.T
            within = np.clip((lifted + lifted.T) / 2, correlation - slack, correlation + slack)
            eigenvalues, vectors = np.linalg.eigh(within)
            if eigenvalues[0] > floor / 2:
                return within * scale
    return None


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
        frame = to_pandas(matrix, "matrix")
        labels = checked_columns(frame, "matrix")
        values = numbers(frame, labels, "matrix")
        if values.shape[0] != values.shape[1]:
            raise ValueError(
                f"matrix must be square, got shape {values.shape}. Rows of data need no "
                + worded("Covariance: pass them as they are.", "--sample-size.")
            )
        if len(labels) < 2:
            raise ValueError(f"matrix must cover at least 2 variables, got shape {values.shape}.")
        values = _completed(_rows_as_columns(values, frame.index, labels))
        self.n = count("n", n, minimum=MIN_ROWS)
        self.names = labels if names is None else checked_names(names, "names")
        if isinstance(names, str) or len(self.names) != len(labels):
            raise ValueError(f"names must list the {len(labels)} variables, got {shown(names)}.")
        self.matrix = symmetric("matrix", values, self.names)
        if (flat := np.flatnonzero((variances := np.diag(self.matrix)) <= 0)).size:
            raise ValueError(
                f"matrix must have a positive diagonal, but has the variance {variances[flat[0]]:g}"
                f" in {columns_named(self.names[i] for i in flat)}. Correlations have 1 there."
            )
        self._check_eigenvalues()

    def __repr__(self) -> str:
        return f"Covariance(n={self.n}, names={shown(self.names)})"

    def _check_eigenvalues(self) -> None:
        eigenvalues = np.linalg.eigvalsh(to_correlation(self.matrix))
        # An eigenvalue this small is rounding error, even in single precision.
        zero = 1e-6 * eigenvalues[-1]
        if eigenvalues[0] < -zero:
            self._repair(eigenvalues[0])
            # Rounding has moved the zero eigenvalues as far up as down.
            zero = -3 * eigenvalues[0]
        rank = int((eigenvalues > zero).sum())
        if rank >= self.n:
            described = "full rank" if rank == len(eigenvalues) else "rank"
            n = worded("n", "--sample-size")
            warn_about_data(
                f"matrix has {described} {rank}, but {n}={self.n} centred rows give a rank of at "
                f"most {self.n - 1}. {n} must be the sample size (the number of rows), not the "
                "number of variables, and the matrix must not be a shrunken estimate."
            )

    def _repair(self, least: float) -> None:
        # An entry 0.5 counts as 0.50.
        error = min(float(rounding_steps(self.matrix.reshape(-1, 1))[0]), 0.01) / 2
        if (repaired := _unrounded(self.matrix, error)) is None:
            raise ValueError(
                "matrix must be positive semi-definite, but is indefinite: as a correlation matrix "
                f"its smallest eigenvalue is {least:.3g}, more than rounding explains. The usual "
                "causes are a mistyped entry and pairwise deletion of missing values."
            )
        self.matrix = repaired
        warn_about_data(
            f"matrix is indefinite through rounding (smallest eigenvalue {least:.2g}), and was "
            f"repaired by moving its entries by less than {error:g}. It is nearly singular, so "
            "some edges hang on the lost digits: use more of them if you can."
        )


def _rows_as_columns(values: np.ndarray, row_labels: Iterable, labels: Iterable) -> np.ndarray:
    """Put the rows in the order of the columns, unless their labels are mere positions."""
    rows, columns = list(map(label_text, row_labels)), list(map(label_text, labels))
    if set(rows) != set(columns):
        return values
    ordered = values[[rows.index(column) for column in columns]]
    are_positions = rows == list(map(str, range(len(rows))))
    # With the rows out of order, some variance would be outdone by the entries beside it.
    variances = np.abs(np.diag(values))
    is_in_order = not (values**2 > np.outer(variances, variances) * (1 + 1e-6)).any()
    return values if are_positions and is_in_order and _is_mirrored(values) else ordered
