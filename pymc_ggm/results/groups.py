"""A result of ``fit(group=...)``: one ordinary result a group, under numbered names."""

import json
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_ggm.results import container
from pymc_ggm.results.container import Result, dataset_names, read_dataset
from pymc_ggm.results.layout import HYPERPARAMETERS, PAIR, SAMPLE, Fit, build_result, read_fit
from pymc_ggm.samplers.related import FIXED_ODDS, RelatedGroups

# In a fit of several groups, their labels as JSON.
GROUPS_KEY = "pymc_ggm_groups"


class Networks(NamedTuple):
    """A fit's networks by their labels, and the prior on their edges. A table's label is None."""

    fits: dict[Hashable, Fit]
    odds: RelatedGroups


def group_labels(result: Result) -> list[Hashable]:
    """Give the labels of a result's groups; none if it is not a fit of groups."""
    return json.loads(read_dataset(result, "constant_data").attrs.get(GROUPS_KEY, "[]"))


def read_members(result: Result) -> list[Result]:
    """Give each group's ordinary result. Its constants say how it is tied to the others."""
    container.check_format(result)
    overview, constants = read_dataset(result, "posterior"), read_dataset(result, "constant_data")
    members, n_groups = [], len(group_labels(result))
    for suffix in (f"_{number}" for number in range(n_groups)):
        names = [name for name in dataset_names(result) if name.endswith(suffix) or name == "saem"]
        datasets = {name.removesuffix(suffix): read_dataset(result, name) for name in names}
        if not {"posterior", "constant_data"} <= set(datasets):
            raise ValueError(f"result has lost 'posterior{suffix}' or 'constant_data{suffix}'.")
        # Whatever was cut from the posterior that gives the overview is cut from each group too.
        for dim in set(SAMPLE) & set(overview.coords) & set(datasets["posterior"].dims):
            if not (is_kept := np.isin(datasets["posterior"][dim], overview[dim])).all():
                for name in datasets.keys() & {"posterior", "sample_stats"}:
                    datasets[name] = datasets[name].isel({dim: is_kept})
        tie = {"similarity": float(constants["similarity"]), "n_groups": n_groups}
        datasets["constant_data"] = datasets["constant_data"].assign_attrs(tie)
        members.append(container.from_datasets(datasets))
    return members


def build_networks(networks: Networks) -> Result:
    """Lay a whole fit out. That of groups has a posterior and constants that give an overview."""
    members = {label: build_result(fit) for label, fit in networks.fits.items()}
    if None in members:
        return members[None]
    results = list(members.values())
    is_text = any(isinstance(label, str | bool) for label in members)
    labels = list(map(str, members)) if is_text else list(members)
    first = read_dataset(results[0], "constant_data")

    def stacked(parts: list[Any]) -> Any:
        joined = xr.concat(parts, "group", "all", "minimal", compat="override", join="outer")
        return joined.assign_coords(group=labels).transpose(..., "group")

    constants = first[[name for name in ("tau", "r", "delta", "eta", *PAIR) if name in first]]
    n_rows = stacked([read_dataset(each, "constant_data")[["n"]] for each in results])["n"]
    constants = constants.assign(networks.odds.constants() | {"n": n_rows})
    constants.attrs = first.attrs | {GROUPS_KEY: json.dumps(list(members))}
    draws = [read_dataset(each, "posterior") for each in results]
    graphs, shared = ["graph", "edge_list", "node_bis"], sorted(HYPERPARAMETERS & set(draws[0]))
    posterior = stacked([each.drop_vars(graphs + shared, errors="ignore") for each in draws])
    posterior = posterior.assign(draws[0][shared])
    datasets = {"posterior": posterior, "constant_data": constants}
    for number, result in enumerate(results):
        for name in dataset_names(result):
            datasets[name if name == "saem" else f"{name}_{number}"] = read_dataset(result, name)
    return container.from_datasets(datasets)


def read_networks(result: Result) -> Networks:
    """Give back what `build_networks` made this result from, and refuse a part of one."""
    constants = read_dataset(result, "constant_data")
    if "n_groups" in constants.attrs:
        raise ValueError(
            f"result is one of {constants.attrs['n_groups']} groups that were fitted together, and "
            "its edges depend on the others'. Resume the whole result, and choose the group after."
        )
    if not (labels := group_labels(result)):
        return Networks({None: read_fit(result)}, FIXED_ODDS)
    fits = dict(zip(labels, map(read_fit, read_members(result)), strict=True))
    # In format 2, only the overview has the effort of all groups together.
    effort = {"effort": float(read_dataset(result, "posterior").attrs["effort"])}
    fits = {label: replace(fit, settings=fit.settings | effort) for label, fit in fits.items()}
    return Networks(fits, RelatedGroups(float(constants["similarity"]), len(labels)))
