"""Saving a result, whole or without its rows."""

import json
import os
import re
from pathlib import Path

import numpy as np
import xarray as xr

from pymc_ggm.data.arguments import choice
from pymc_ggm.data.messages import counted
from pymc_ggm.posterior.base import Posterior
from pymc_ggm.posterior.read import read_networks
from pymc_ggm.results import container, data, layout, storage
from pymc_ggm.results.container import FORMAT_KEY, Result, dataset_names, read_dataset
from pymc_ggm.results.model_record import network_variables
from pymc_ggm.samplers.trace import DIAGONAL, ON_EDGES
from pymc_ggm.summaries.pair_likelihood import pair_evidence
from pymc_ggm.summaries.temporal import LaggedEffects, has_lags

_LEFT_OUT = "which only the result with its rows holds."
# Only what is listed is shared, so that a new kind of variable is private until it is added.
_SHARED_DATASETS = re.compile(
    r"(posterior|sample_stats|constant_data|precision|(row_)?batches|latent|factors)(_\d+)?"
)
_SHARED_DIMS = {*layout.SAMPLE, *layout.PAIR, "kept_draw", "slot", "group", "covariate", "factor"}
_SHARED_DIMS |= {"lag", "source", "target", "batch", "pair", "watched"}


def save(
    result: Result, path: str | os.PathLike[str], *, overwrite: bool = False, rows: bool = True
) -> Path:
    """Write a result to a netCDF file, which `load` and ``arviz.from_netcdf`` both read.

    The file appears only once it is complete, so a save that fails harms nothing. Labels that
    netCDF cannot hold are saved as text, with a warning. Attributes come back as from JSON.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    path : str or path
        Where to write, by custom with the suffix ``.nc``. Its folder must exist.
    overwrite : bool
        Whether to replace a file that is already there. It keeps its mode, and a symbolic link
        is written through.
    rows : bool
        With False, the file has nothing about any one row or subject: no cell, observed or latent,
        no covariate, weight or time, and no subject's name or effects. It keeps the network's
        draws, and sums over all rows such as the means and the scatter, which still tell of the
        rows if those are very few. Its summaries and plots work, but checks keep only their
        verdicts, and groups are compared as if they shared no subjects. What needs rows, such as
        `resume`, is refused. Of a PyMC model only the networks and the scalars are kept.

    Returns
    -------
    Path
        The file that was written.

    Raises
    ------
    FileExistsError
        If the file exists and ``overwrite`` is false.
    OSError
        If the disk is full, or the file cannot be written for another reason.
    MemoryError
        If there is no room for the file in memory, where it is built.
    TypeError
        If a variable has a name that netCDF forbids.
    """
    is_whole = choice("rows", rows, [True, False])
    return storage.write(result if is_whole else _without_rows(result), path, overwrite)


def _without_rows(result: Result) -> Result:
    datasets = {name: read_dataset(result, name) for name in ("posterior", "sample_stats")}
    if not layout.is_fit(result):
        if (names := network_variables(result)) is None:
            raise ValueError("rows=False needs a fit, or a model sampled under this release.")
        # Any variable but the networks and the scalars may be about a row or a subject.
        kept = [key for key, x in datasets["posterior"].items() if key in names or x.ndim <= 2]
        return container.from_datasets(datasets | {"posterior": datasets["posterior"][kept]})
    datasets = {}
    for name in dataset_names(result):
        dataset = read_dataset(result, name)
        if name == "saem" or name.startswith("digest"):
            datasets[name] = dataset
        elif _SHARED_DATASETS.fullmatch(name):
            datasets[name] = dataset.drop_dims(set(dataset.dims) - _SHARED_DIMS).copy()
    for number, (label, posterior) in enumerate(read_networks(result, None, None).items()):
        own, suffix = posterior.result, "" if label is None else f"_{number}"
        if not data.lacks_rows(own):
            # An older format lacks some of these.
            sums = data.table_datasets(posterior.rows.table)["constant_data"]
            constants = f"constant_data{suffix}"
            datasets[constants] = datasets[constants].assign(sums).assign_attrs(sums.attrs)
            if sums.attrs["has_rows"]:
                datasets |= {name + suffix: each for name, each in _digest(posterior).items()}
    for dataset in datasets.values():
        dataset.attrs.pop("persons", None)
        if FORMAT_KEY in dataset.attrs:
            dataset.attrs[FORMAT_KEY] = container.FORMAT_VERSION
    shared = container.from_datasets(datasets)
    # A warning may quote a cell.
    if (given := layout.read_settings(result).get("warnings")) and not given[0].endswith(_LEFT_OUT):
        note = f"The fit gave {counted(len(given), 'warning')}, {_LEFT_OUT}"
        layout.amend_settings(shared, warnings=[note], warnings_of_draws=0)
    return shared


def _digest(posterior: Posterior) -> dict[str, xr.Dataset]:
    """Work out now the sums over the rows that summaries would ask for later."""
    gaussians, rows, rng = posterior.gaussians(), posterior.rows, np.random.default_rng(0)
    scatter, at, seen, inflation, *_ = pair_evidence(gaussians, rng)
    kept = {"scatter": scatter.matrix, "n": scatter.n, "spread": rows.spread, "at": at}
    kept |= {"seen": seen, "inflation": inflation, "unobserved": rows.unobserved_pairs()}
    if has_lags(posterior):
        kept["lag_estimates"], kept["lag_variances"] = LaggedEffects(posterior).likelihoods()
    digest = data.with_own_dims(kept)
    digest.attrs["description"] = json.dumps(posterior.description()._asdict())
    found = rows.review() | {"hidden_factors": rows.hidden_factors()}
    checks = {name: (own.verdict, float(own.statistic)) for name, own in found.items() if own}
    digest.attrs["checks"] = json.dumps(checks)
    if not rows.table.n_missing or read_dataset(posterior.result, "precision"):
        return {"digest": digest}
    # The paper's model would have restored the precisions from the imputed cells, so draw them now.
    graphs = posterior.graphs
    if len(gaussians.available) < graphs.n_draws:
        raise ValueError(
            "rows=False needs this fit's imputed cells at every draw, and it has too many to keep "
            "them all. Fit with graphs='all', or with fewer draws."
        )
    lists = graphs.edge_lists
    diagonals, on_edges = np.zeros((*lists.shape[:2], graphs.n_nodes)), np.zeros(lists.shape)
    for draw, matrix in gaussians.matrices(gaussians.available):
        precision = matrix.draw(rng).precision()
        diagonals[draw] = precision.diagonal()
        on_edges[draw] = np.where(lists[draw] < 0, 0.0, precision.ravel()[lists[draw]])
    drawn = {DIAGONAL: ((*layout.SAMPLE, "node"), diagonals)}
    drawn[ON_EDGES] = (*layout.SAMPLE, "slot"), on_edges
    return {"digest": digest, "precision": xr.Dataset(drawn, gaussians.coords(gaussians.available))}
