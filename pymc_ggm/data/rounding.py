"""How coarsely numbers were rounded before they reached us."""

import numpy as np

_MOST_DECIMALS = 6


def rounding_steps(values: np.ndarray) -> np.ndarray:
    """For each column 1, 0.1, 0.01, ..., the last decimal place in use; 0 if there is none."""
    steps = np.zeros(values.shape[1])
    for decimals in range(_MOST_DECIMALS, -1, -1):
        scaled = values * 10.0**decimals
        # Wide enough for single precision, unless that would let any number pass.
        tolerance = np.clip(2e-7 * np.abs(scaled), 0, 0.01)
        steps[~(np.abs(scaled - scaled.round()) > tolerance).any(axis=0)] = 10.0**-decimals
    return steps
