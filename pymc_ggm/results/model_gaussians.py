"""The Gaussians of a result of `pm.sample`."""

from dataclasses import replace

import numpy as np

from pymc_ggm.results.gaussians import CollapsedLaws, GaussianPosterior, RowMeans
from pymc_ggm.results.graph_draws import GraphDraws
from pymc_ggm.results.groups import Result
from pymc_ggm.results.model_record import read_record
from pymc_ggm.results.units import Units


def model_gaussians(result: Result, graphs: GraphDraws, observed: str | None) -> GaussianPosterior:
    record = read_record(result, graphs.var_name, observed)
    first = record.evidence(0, 0)
    last = record.evidence(graphs.n_chains - 1, graphs.n_draws - 1)
    units = Units.as_given(graphs.n_nodes, record.rows)
    if record.rows is None and np.array_equal(first.scatter, last.scatter):  # A Covariance.
        units = replace(units, spread=np.sqrt(first.scatter.diagonal() / (first.n - 1)))
    evidence = (lambda chain, draw: first) if record.evidence_is_constant else record.evidence
    return GaussianPosterior(
        graphs=graphs,
        observed_name=record.observed_name,
        available=np.arange(graphs.n_draws),
        law=CollapsedLaws(graphs, evidence),
        means=RowMeans(record.mean),
        rows=record.rows,
        n_rows=int(first.n),
        units=units,
    )
