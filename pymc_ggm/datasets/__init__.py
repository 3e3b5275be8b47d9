"""Three classic small data sets, each of which can go straight into `fit`."""

from pathlib import Path

import pandas as pd

from pymc_ggm.data.covariance import Covariance

__all__ = ["fowl_bones", "frets", "marks"]
_HERE = Path(__file__).parent


def frets() -> pd.DataFrame:
    """Head measurements of the two eldest sons of 25 families.

    Returns
    -------
    pandas.DataFrame
        Length and breadth in millimetres, of the first son (``l1``, ``b1``) and of the second
        (``l2``, ``b2``).

    References
    ----------
    Frets, G. P. (1921). The figures are those of ``frets`` in the R package boot.
    """
    return pd.read_csv(_HERE / "frets.csv")


def marks() -> pd.DataFrame:
    """Marks of 88 students in five mathematics exams.

    Returns
    -------
    pandas.DataFrame
        Columns ``mechanics``, ``vectors``, ``algebra``, ``analysis`` and ``statistics``.

    References
    ----------
    Mardia, K. V., Kent, J. T. and Bibby, J. M. (1979). The figures are those of ``marks`` in the
    R package ggm.
    """
    return pd.read_csv(_HERE / "marks.csv")


def fowl_bones() -> Covariance:
    """Correlations of six bone measurements on 276 fowl.

    Returns
    -------
    Covariance
        Of ``skull_length``, ``skull_breadth``, ``humerus``, ``ulna``, ``femur`` and ``tibia``.

    References
    ----------
    Whittaker, J. (1990).
    """
    return Covariance(pd.read_csv(_HERE / "fowl_bones_correlation.csv", index_col=0), n=276)
