"""Random numbers inside the kernels: SplitMix64 (Steele, Lea and Flood 2014).

NumPy's generators cost a call through a pointer for each number, as much as a whole proposal.
The state is an array of one word, seeded from a NumPy generator.
"""

import math

import numpy as np

from pymc_ggm.compiled.jit import inlined


def new_stream(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2**64, size=1, dtype=np.uint64)


@inlined
def next_word(stream: np.ndarray) -> np.uint64:
    word = stream[0] + np.uint64(0x9E3779B97F4A7C15)
    stream[0] = word
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inlined
def uniform(stream: np.ndarray) -> float:
    """Draw from the open interval (0, 1)."""
    return (float(np.int64(next_word(stream) >> np.uint64(12))) + 0.5) * 2.0**-52


@inlined
def below(stream: np.ndarray, limit: int) -> int:
    """Draw an integer from 0 to ``limit - 1``."""
    return int(uniform(stream) * limit)


@inlined
def accepts(stream: np.ndarray, log_ratio: float) -> bool:
    """Make the Metropolis decision; NaN is a rejection."""
    if log_ratio >= 0:
        return True
    threshold = uniform(stream)
    # The start of the series for exp(-log_ratio) settles most rejections without a logarithm.
    if threshold * (1 - log_ratio * (1 - log_ratio * (0.5 - log_ratio / 6))) >= 1:
        return False
    return math.log(threshold) < log_ratio
