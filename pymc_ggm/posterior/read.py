"""From whatever a user passes as a result, to the posterior of each of its networks."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd

from pymc_ggm.data.messages import Cure, argument, listed, shown
from pymc_ggm.data.table import in_group
from pymc_ggm.inference.exact import ExactPosterior
from pymc_ggm.posterior.base import Posterior, choose_graph
from pymc_ggm.posterior.of_fit import read_fits
from pymc_ggm.posterior.of_model import ModelReader
from pymc_ggm.results import groups
from pymc_ggm.results.container import Result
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


def label_position(name: str, label: Hashable, labels: Sequence[Hashable], noun: str) -> int:
    """Find a group or a subject by its label, or by the label's text."""
    for known, wanted in ((labels, label), (tuple(map(str, labels)), str(label))):
        if pd.api.types.is_scalar(wanted) and wanted in known:
            return known.index(wanted)
    raise ValueError(
        f"{argument(name)} names {shown(label)}, but the result's {noun} are {listed(labels)}."
    )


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
        cure = f"Choose with {Cure(group=labels[0])}."
        raise ValueError(f"This is about one group, and result has {listed(labels)}. {cure}")
    if is_fit(result):
        return _of_fit(result, var_name)[0]
    return ModelReader(result, var_name).posterior()


def read_groups(
    result: Result, labels: Sequence[Hashable], var_name: str | None = None, name: str = "group"
) -> list[Posterior]:
    """Read some of the networks of a fit of groups or of a batch, given as argument ``name``."""
    if not (known := tuple(group_labels(result, var_name))):
        given = Cure(**{name: labels[0]})
        raise ValueError(f"{given} was given, but result is not from fit with {Cure(group=...)}.")
    numbers = [label_position(name, label, known, "groups") for label in labels]
    if is_fit(result):
        networks = _of_fit(result, var_name)
        return [networks[number] for number in numbers]
    dim, members = read_batch(result, var_name)
    about = {"group_labels": known, "group_name": dim}
    return [
        ModelReader(result, *members[known[k]]).posterior(title=f"{dim} = {known[k]}", **about)
        for k in numbers
    ]


def _of_fit(result: Result, var_name: str | None) -> list[Posterior]:
    choose_graph(["graph"], None if var_name == "edge_list" else var_name)
    return [each.posterior() for each in read_fits(result)]


def read_networks(result: Result, group: Hashable, var_name: str | None) -> dict[Any, Posterior]:
    """Read all of a fit's groups by label; or else one network, under the label None."""
    if group is not None or not (labels := group_labels(result, var_name)):
        return {None: read_posterior(result, group, var_name)}
    return dict(zip(labels, read_groups(result, labels, var_name), strict=True))


def for_each(
    work: Callable[[Posterior], Any], result: Result, group: Hashable = None, var_name: Any = None
) -> dict[Hashable, Any]:
    """Do some work on each of `read_networks`. Its warnings and refusals name the group."""
    found = {}
    for label, posterior in read_networks(result, group, var_name).items():
        with nullcontext() if label is None else in_group(label):
            found[label] = work(posterior)
    return found


def tabulate(table_of: Callable[[Posterior], pd.DataFrame], *which: Any) -> pd.DataFrame:
    """Give the table of each network that `for_each` takes, one below another.

    The group's label goes in a first column or, in a table that has an index, in its first level.
    """
    if None in (tables := for_each(table_of, *which)):
        return tables[None]
    first, stacked = next(iter(tables.values())), pd.concat(tables, names=["group"])
    if first.index.names == [None]:
        stacked = stacked.reset_index("group").reset_index(drop=True)
    for key in first.attrs:
        stacked.attrs[key] = _merged({label: own.attrs[key] for label, own in tables.items()})
    return stacked


def _merged(values: dict[Hashable, Any]) -> Any:
    """Merge an attribute: a flag holds if it does in all groups, and of numbers the largest."""
    first, *_ = found = list(values.values())
    if isinstance(first, pd.DataFrame):
        return type(first)(pd.concat(values, names=["group"]))
    if isinstance(first, list):
        return [f"In group {shown(label)}: {each}" for label in values for each in values[label]]
    return all(found) if isinstance(first, bool) else max(found)
