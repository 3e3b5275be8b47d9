"""The kinds of graph, by the name that ``graphs=`` takes."""

from pymc_ggm.data.arguments import choice
from pymc_ggm.data.table import Table
from pymc_ggm.samplers.decomposable.prior import DecomposablePrior
from pymc_ggm.samplers.protocol import Prior, PriorOptions
from pymc_ggm.samplers.spike_slab.prior import SpikeSlabPrior

KINDS: dict[str, type[Prior]] = {"decomposable": DecomposablePrior, "all": SpikeSlabPrior}


def choose_prior(table: Table, options: PriorOptions) -> Prior:
    """Give the prior that the user's arguments describe."""
    return KINDS[choice("graphs", options.graphs, KINDS)].choose(table, options)
