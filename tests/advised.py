"""The warning about a table, and what a user gets who pastes its call."""

import re
import warnings

import numpy as np
import pandas as pd

from pymc_ggm.data.checks.review import warn_of_faults
from pymc_ggm.data.grouping import prepare_groups


def advice(data, **options):
    """The warning that comes before sampling, or nothing."""
    tables = prepare_groups(data, **{"group": None} | options)
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn_of_faults(tables, options)
    assert len(caught) <= 1
    return str(caught[0].message) if caught else ""


def pasted(data, **options):
    """Paste the warning's call, and give the data and arguments that it passes to `fit`."""
    call = re.search(r"In one call: ggm\.(fit\(.*)$", advice(data, **options))[1]
    return eval(call, {"data": data, "fit": lambda data, **options: (data, options)})


def noise(n=300, p=5, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(n, p))).add_prefix("x")
