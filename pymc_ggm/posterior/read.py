"""From whatever a user passes as a result, to the posterior of each of its networks."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ggm.data.grouping import in_group
from pymc_ggm.data.messages import Cure, listed, shown
from pymc_ggm.inference.exact import ExactPosterior
from pymc_ggm.posterior.base import Posterior, choose_graph
from pymc_ggm.posterior.of_fit import FitReader, Groups
from pymc_ggm.posterior.of_model import ModelReader
from pymc_ggm.results import groups
from pymc_ggm.results.container import Result, read_dataset
from pymc_ggm.results.layout import is_fit
from pymc_ggm.results.model_record import read_batch


def _enumerated(exact: ExactPosterior) -> Posterior:
    def top_graphs(n: int) -> tuple[list[np.ndarray], np.ndarray]:
        best = np.argsort(-exact.probability, kind="stable")[:n]
        return [np.flatnonzero(np.triu(exact.adjacency(k))) for k in best], exact.probability[best]

    chances = exact.edge_probabilities.to_numpy()[np.triu_indices(len(exact.names), 1)]
    return Posterior(exact, exact.names, lambda: (chances, np.zeros_like(chances)), top_graphs)


def group_labels(result: Result, var_name: str | None = None) -> list[Hashable]:
    """Give the labels of a fit's groups, or of a model's batch; none for a single network."""
    if isinstance(result, Posterior | ExactPosterior):
        return []
    return groups.group_labels(result) or list(read_batch(result, var_name)[1])


def read_posterior(
    result: Result, group: Hashable = None, var_name: str | None = None
) -> Posterior:
    """Read one network: a fit's only one or one of its groups', or a graph of a model."""
    if isinstance(result, Posterior):
        return result
    if group is not None:
        return read_groups(result, [group], var_name)[0]
    if isinstance(result, ExactPosterior):
        return _enumerated(result)
    if labels := group_labels(result, var_name):
        raise ValueError(
            f"This is about one group, and result has {listed(labels)}. Choose with "
            f"{Cure(group=labels[0])}."
        )
    if not is_fit(result):
        return ModelReader(result, var_name).posterior()
    _check_name_in_a_fit(var_name)
    return FitReader(result).posterior


def read_groups(
    result: Result, labels: Sequence[Hashable], var_name: str | None = None, argument: str = "group"
) -> list[Posterior]:
    """Read some of the networks of a fit of groups, or of a batch, named as ``argument``."""
    dim, members = ("", {}) if groups.group_labels(result) else read_batch(result, var_name)
    if members:
        by_text, chosen = {str(label): own for label, own in members.items()}, []
        for label in labels:
            if str(label) not in by_text:
                raise ValueError(
                    f"{argument} names {shown(label)}, but the batch has {listed(members)}."
                )
            about = {"group_labels": tuple(members), "group_name": dim, "title": f"{dim} = {label}"}
            chosen.append(ModelReader(result, *by_text[str(label)]).posterior(**about))
        return chosen
    fitted = Groups(result)
    chosen = [fitted[groups.group_number(result, each, argument)].posterior for each in labels]
    _check_name_in_a_fit(var_name)
    return chosen


def read_networks(result: Result, group: Hashable, var_name: str | None) -> dict[Any, Posterior]:
    """Read all of a fit's groups by label; or else one network, under the label None."""
    if group is not None or not (labels := group_labels(result, var_name)):
        return {None: read_posterior(result, group, var_name)}
    return dict(zip(labels, read_groups(result, labels, var_name), strict=True))


def read_saem(result: Any) -> xr.Dataset:
    """Give the path of SAEM, from a fit or from what `saem` returns."""
    path = getattr(result, "trajectory", result)
    if not isinstance(path, xr.Dataset):
        path = read_dataset(result, "saem")
    if "iteration" not in path.dims:
        raise ValueError(
            f"result has no SAEM path. Only a fit with {Cure(graphs='decomposable')} and tau or r "
            "left to estimate has one, and what saem returns. On all graphs tau and r are drawn: "
            "see result.posterior."
        )
    return path


def _check_name_in_a_fit(var_name: str | None) -> None:
    choose_graph(["graph"], None if var_name == "edge_list" else var_name)


def tabulate(
    table_of: Callable[[Posterior], pd.DataFrame],
    result: Result,
    group: Hashable = None,
    var_name: str | None = None,
) -> pd.DataFrame:
    """Give one network's table or, if no group is chosen, all groups' one below another."""
    networks, tables = read_networks(result, group, var_name), {}
    if None in networks:
        return table_of(networks[None])
    for label, posterior in networks.items():
        with in_group(label):
            tables[label] = table_of(posterior)
    return _stacked(tables)


def _stacked(tables: dict[Hashable, pd.DataFrame]) -> pd.DataFrame:
    """Put the label in a first column or, in a table that has an index, in its first level."""
    attrs = {label: table.attrs for label, table in tables.items()}
    for table in tables.values():
        table.attrs = {}
    first = next(iter(tables.values()))
    stacked = pd.concat(tables, names=["group"])
    if first.index.names == [None]:
        stacked = stacked.reset_index("group").reset_index(drop=True)
    for key in next(iter(attrs.values())):
        stacked.attrs[key] = _worst({label: own.get(key) for label, own in attrs.items()})
    return stacked


def _worst(values: dict[Hashable, Any]) -> Any:
    """Merge an attribute: a flag holds if it does in all groups, and of numbers the largest."""
    found = list(values.values())
    if isinstance(found[0], list):
        return [f"In group {shown(label)}: {each}" for label in values for each in values[label]]
    if all(each == found[0] for each in found):
        return found[0]
    return all(found) if isinstance(found[0], bool) else max(found)
