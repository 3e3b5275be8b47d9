"""`fit` with the paper's model stated, for the tests that are not about what `fit` chooses."""

import pymc_ggm as ggm

PAPER = {
    "graphs": "decomposable",
    "family": "gaussian",
    "lags": 0,
    "varying": False,
    "relative": False,
}


def fit(data, **options):
    return ggm.fit(data, **PAPER | options)
