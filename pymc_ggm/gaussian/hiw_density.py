"""The hyper-inverse-Wishart density of a covariance's free entries, one vertex at a time."""

import math

import numpy as np

from pymc_ggm.chordal.ordering import Families
from pymc_ggm.compiled.jit import compiled
from pymc_ggm.gaussian.hiw import Regressions, back_substitute, factor_family, family_workspace


@compiled(error_model="numpy")
def regressions_of(families: Families, covariance: np.ndarray) -> Regressions:
    """Regress every vertex on its parents. Only the entries on the graph are read."""
    slopes, precisions = np.empty(len(families.parents)), np.empty(len(families.order))
    members, factor, vector = family_workspace(families)
    for t in range(len(precisions)):
        q = factor_family(families, t, covariance, members, factor)
        precisions[t] = 1 / factor[q, q]
        for k in range(q):
            vector[k] = factor[q, k]
        back_substitute(factor, q, vector)
        for k in range(q):
            slopes[families.start[t] + k] = vector[k]
    return Regressions(families, slopes, precisions)


@compiled(error_model="numpy")
def log_kernel(
    families: Families, covariance: np.ndarray, delta: float, location: np.ndarray
) -> float:
    """Give all of the log density but its term ``-trace(precision @ location) / 2``."""
    members, factor, _ = family_workspace(families)
    total = 0.0
    for t in range(len(families.order)):
        q = factor_family(families, t, location, members, factor)
        total += (q + delta) / 2 * math.log(factor[q, q] / 2) - math.lgamma((q + delta) / 2)
        for k in range(q):
            total += math.log(factor[k, k] / (2 * math.pi)) / 2
        factor_family(families, t, covariance, members, factor)
        total -= (delta / 2 + q + 1) * math.log(factor[q, q])
        for k in range(q):
            total -= math.log(factor[k, k])
    return total
