"""Whether a fit's data are what its model assumes."""

import pandas as pd

from pymc_ggm.data.assumptions.finding import Finding
from pymc_ggm.data.assumptions.review import MEASURES, review, warn_of_violations
from pymc_ggm.results.groups import Result
from pymc_ggm.results.layout import read_prepared


def check(result: Result, *, warn: bool = False) -> pd.DataFrame:
    """Test the assumptions of a fit, and name the argument that cures each one that fails.

    An assumption is violated if the fault is both beyond chance and large enough to change the
    graph. What the fit has allowed for, such as covariates or lags, is taken out first, so the
    table also tells whether a cure has worked.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`.
    warn : bool, default False
        Whether to give the `DataWarning` that `fit` gives.

    Returns
    -------
    pandas.DataFrame
        A row for each assumption, with a ``statistic``, the ``measure`` that it is, and a
        ``verdict``: "ok", "violated", "not assumed" by this model, or "not tested". A violation
        has a ``finding`` and a ``cure``.

    Examples
    --------
    >>> result = ggm.fit(ggm.datasets.marks(), random_seed=1)
    >>> ggm.check(result).loc["tails", "verdict"]
    'ok'
    """
    found: dict[str, Finding] = review(read_prepared(result))
    if warn:
        warn_of_violations(found, "ggm.check(result) has the details.")
    return pd.DataFrame(
        [
            (float(each.statistic), MEASURES[name], each.verdict, each.text, each.cure)
            for name, each in found.items()
        ],
        pd.Index(list(found), name="assumption"),
        ["statistic", "measure", "verdict", "finding", "cure"],
    )
