"""Tables to check, the warning about one, and what a user gets who pastes its call."""

import re
import warnings

import numpy as np
import pandas as pd

from benchmarks.checks import clean_rows, path_rows
from pymc_ggm.data.checks.review import warn_of_faults
from pymc_ggm.data.table import prepare_groups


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


def plain_table(rng, kind):
    """A table with no fault, of "gaussian", "ratings", "counts" or "skewed", and its family."""
    n, p = rng.choice([60, 150, 400, 1000, 3000]), rng.choice([4, 6, 10, 20, 30])
    if kind == "gaussian":
        return clean_rows(rng, n, p), kind
    rows = path_rows(rng, n, p) * rng.choice([-1, 1], p)
    rows = rows / rows.std(axis=0)
    if kind == "ratings":
        cuts = np.linspace(-1.3, 1.3, rng.choice([1, 3, 4, 6, 10]) + 2)[1:-1] * 1.5
        rows += rng.choice([0, 1]) * rng.normal(size=(n, 1)) + rng.uniform(-0.8, 0.8, p)
        return np.digitize(rows, cuts), "copula"
    rates = np.exp(rng.uniform(-0.5, 3, p) + 0.6 * rows)
    return rng.poisson(rates) if kind == "counts" else rates, "copula"


def reads(seed, n=300, p=25):
    """Taxa on a path, of which the first dominates, at unequal depths and with many zeros."""
    rng = np.random.default_rng(seed)
    amounts = np.exp(np.append(7, rng.normal(0, 2, p - 1)) + path_rows(rng, n, p))
    depths = np.exp(rng.normal(8, 0.6, n)).astype(int)
    counts = rng.multinomial(depths, amounts / amounts.sum(axis=1, keepdims=True))
    return pd.DataFrame(counts).add_prefix("x")
