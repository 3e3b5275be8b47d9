"""Data known only through their covariance or correlation matrix."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from pymc_ggm.data.arguments import count, symmetric
from pymc_ggm.data.frames import checked_names, label_text, labelled_values
from pymc_ggm.data.messages import columns_named, shown, warn_about_data

MIN_ROWS = 3

# An eigenvalue this small beside the largest is rounding error, even in single precision.
_ZERO_EIGENVALUE = 1e-6


class Covariance:
    """A sample covariance or correlation matrix, accepted wherever data are.

    Parameters
    ----------
    matrix : array_like or data frame of shape (p, p)
        Symmetric and positive semi-definite, with the divisor ``n - 1``. It is copied.
    n : int
        The number of rows from which the matrix was computed.
    names : sequence, optional
        The variables' names. By default a frame's columns, or else 0 to p - 1.

    Warns
    -----
    DataWarning
        If the matrix has a higher rank than `n` rows can give.

    Examples
    --------
    >>> Covariance([[1.0, 0.4], [0.4, 1.0]], n=50, names=["height", "weight"])
    Covariance(n=50, names=('height', 'weight'))
    """

    matrix: np.ndarray
    n: int
    names: tuple[Hashable, ...]

    def __init__(self, matrix: Any, n: int, names: Iterable[Hashable] | None = None) -> None:
        values, labels, row_labels = labelled_values(matrix, "matrix")
        if values.shape[0] != values.shape[1]:
            raise ValueError(
                f"matrix must be square, got shape {values.shape}. Rows of data need no "
                "Covariance: pass them as they are."
            )
        if len(labels) < 2:
            raise ValueError(f"matrix must cover at least 2 variables, got shape {values.shape}.")
        rows, columns = list(map(label_text, row_labels)), list(map(label_text, labels))
        if set(rows) == set(columns):
            values = values[[rows.index(column) for column in columns]]
        self.n = count("n", n, minimum=MIN_ROWS)
        self.names = labels if names is None else _given_names(names, len(labels))
        self.matrix = symmetric("matrix", values, self.names)
        self._check_variances()
        self._check_eigenvalues()

    def __repr__(self) -> str:
        return f"Covariance(n={self.n}, names={shown(self.names)})"

    def _check_variances(self) -> None:
        variances = np.diag(self.matrix)
        if (flat := np.flatnonzero(variances <= 0)).size:
            raise ValueError(
                f"matrix must have a positive diagonal, but has the variance {variances[flat[0]]:g}"
                f" in {columns_named(self.names[i] for i in flat)}."
            )

    def _check_eigenvalues(self) -> None:
        scale = np.sqrt(np.diag(self.matrix))
        eigenvalues = np.linalg.eigvalsh(self.matrix / scale / scale[:, None])
        zero = _ZERO_EIGENVALUE * eigenvalues[-1]
        if eigenvalues[0] < -zero:
            raise ValueError(
                "matrix must be positive semi-definite, but is indefinite: as a correlation matrix "
                f"its smallest eigenvalue is {eigenvalues[0]:.3g}. The usual causes are a mistyped "
                "entry, coarse rounding, and pairwise deletion of missing values."
            )
        rank = int((eigenvalues > zero).sum())
        if rank >= self.n:
            described = "full rank" if rank == len(scale) else "rank"
            warn_about_data(
                f"matrix has {described} {rank}, but n={self.n} centred rows give a rank of at "
                f"most {self.n - 1}. n must be the sample size (the number of rows), not the "
                "number of variables, and the matrix must not be a shrunken estimate."
            )


def _given_names(names: Iterable[Hashable], n_nodes: int) -> tuple[Hashable, ...]:
    if isinstance(names, str) or len(checked := checked_names(names, "names")) != n_nodes:
        raise ValueError(f"names must list the {n_nodes} variables, got {shown(names)}.")
    return checked
