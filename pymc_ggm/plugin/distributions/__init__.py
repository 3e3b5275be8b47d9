"""The distributions. Importing any of them registers them all, their steps and their records."""

from pymc_ggm.plugin.compat import extend_constant_data
from pymc_ggm.plugin.distributions import (  # noqa: F401
    decomposable_graph,
    graphical_normal,
    hyper_inverse_wishart,
    sparse_precision,
)
from pymc_ggm.plugin.distributions.records import records_of
from pymc_ggm.plugin.steps import methods, precision_gibbs  # noqa: F401

extend_constant_data(records_of)
