"""Rank-based normal scores, which give every column Gaussian margins."""

import numpy as np
import pandas as pd


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Per column, the normal quantile of rank / (observed + 1). Ties share a rank; NaN stays."""
    from scipy.special import ndtri

    ranks = pd.DataFrame(values, copy=False).rank()
    return np.array(ndtri((ranks / (ranks.count() + 1)).to_numpy()), order="C")
