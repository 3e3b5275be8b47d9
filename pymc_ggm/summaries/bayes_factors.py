"""Each edge's posterior odds over its prior odds, also where no draw shows its other state."""

import numpy as np

from pymc_ggm.results.graph_draws import GraphDraws
from pymc_ggm.results.groups import Result

# Conditional probabilities resolve far less than a draw, down to their single precision.
_FINEST = 1e-6


def bayes_factors(
    result: Result, graphs: GraphDraws, probability: np.ndarray, prior: np.ndarray, evidence: float
) -> np.ndarray:
    """Give them along the upper triangle by row. Beyond what the run resolves, each is a bound."""
    averages_odds = graphs.batches is not None and not graphs.is_decomposable
    least = _FINEST if averages_odds else 0.5 / (graphs.n_chains * graphs.n_draws)
    resolved = np.clip(probability, least, 1 - least)
    prior = np.where((prior > 0) & (prior < 1), prior, np.nan)
    return resolved / (1 - resolved) * (1 - prior) / prior
