"""Checks of the arguments that the summaries share."""

from collections.abc import Iterable, Sequence

import numpy as np

from pymc_ggm.data.arguments import choice
from pymc_ggm.data.messages import shown

Seed = int | np.random.Generator | None


def make_rng(random_seed: Seed) -> np.random.Generator:
    """Give a generator for a seed, or the generator itself."""
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        raise ValueError(
            "random_seed must be a whole number of at least 0, a NumPy Generator or None, got "
            f"{shown(random_seed)}."
        ) from None


def choices(name: str, values: str | Iterable[str], options: Sequence[str]) -> list[str]:
    """Give one or more of ``options``, each once."""
    several = isinstance(values, Iterable) and not isinstance(values, str)
    chosen = [choice(name, value, options) for value in (values if several else [values])]
    if not chosen:
        raise ValueError(f"{name} is empty. Choose from {', '.join(map(repr, options))}.")
    return list(dict.fromkeys(chosen))
