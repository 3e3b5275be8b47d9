"""All that a sampler of graphs needs to know of the rows."""

from typing import NamedTuple

import numpy as np


class Scatter(NamedTuple):
    """Rows whose likelihood is ``det(K)**(n / 2) * exp(-trace(K @ matrix) / 2)``."""

    matrix: np.ndarray
    n: float
