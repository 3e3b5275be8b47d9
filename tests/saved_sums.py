"""The two numbers by which a saved file is held to what it gave when it was saved."""

import numpy as np

import pymc_ggm as ggm


def sums(result, name):
    """Sum the edge probabilities and the mean precision; of the file of groups, one group's."""
    chosen = {"group": "odd"} if name == "groups" else {}
    summaries = ggm.edge_probabilities(result, **chosen), ggm.mean_precision(result, **chosen)
    return tuple(float(np.sum(each.values)) for each in summaries)
