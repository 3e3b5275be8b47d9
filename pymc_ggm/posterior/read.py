"""From whatever a user passes as a result, to the posterior of each of its networks."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pymc_ggm.data.grouping import in_group
from pymc_ggm.data.messages import Cure, listed, shown
from pymc_ggm.inference.exact import ExactPosterior
from pymc_ggm.posterior.base import Posterior
from pymc_ggm.posterior.draws import choose_graph
from pymc_ggm.posterior.of_fit import FitPosterior, Groups
from pymc_ggm.posterior.of_model import ModelPosterior
from pymc_ggm.results.container import Result
from pymc_ggm.results.groups import group_labels, group_number
from pymc_ggm.results.layout import is_fit


class EnumeratedPosterior(Posterior):
    is_decomposable, n_samples = True, math.inf

    def __init__(self, exact: ExactPosterior) -> None:
        self.result = exact

    @property
    def graphs(self) -> NoReturn:
        raise ValueError("This needs draws, which exact_posterior has not. Use fit.")

    @property
    def names(self) -> tuple[Hashable, ...]:
        return self.result.names

    def pair_probabilities(self) -> tuple[np.ndarray, np.ndarray]:
        probability = self.result.edge_probabilities.to_numpy()[np.triu_indices(len(self.names), 1)]
        return probability, np.zeros_like(probability)

    def top_graphs(self, n: int) -> tuple[list[np.ndarray], np.ndarray]:
        best = np.argsort(-self.result.probability, kind="stable")[:n]
        codes = [np.flatnonzero(np.triu(self.result.adjacency(index))) for index in best]
        return codes, self.result.probability[best]


def read_posterior(
    result: Result, group: Hashable = None, var_name: str | None = None
) -> Posterior:
    """Read one network: a fit's only one or one of its groups', or a graph of a model."""
    if isinstance(result, Posterior):
        return result
    if group is not None:
        return read_groups(result, [group], var_name)[0]
    if isinstance(result, ExactPosterior):
        return EnumeratedPosterior(result)
    if labels := group_labels(result):
        raise ValueError(
            f"This is about one group, and result has {listed(labels)}. Choose with "
            f"{Cure(group=labels[0])}."
        )
    if not is_fit(result):
        return ModelPosterior(result, var_name)
    _check_name_in_a_fit(var_name)
    return FitPosterior(result)


def read_groups(
    result: Result, labels: Sequence[Hashable], var_name: str | None = None, argument: str = "group"
) -> list[Posterior]:
    """Read some of the networks of a fit of groups. The user named them as ``argument``."""
    groups = Groups(result)
    chosen: list[Posterior] = [groups[group_number(result, each, argument)] for each in labels]
    _check_name_in_a_fit(var_name)
    return chosen


def _check_name_in_a_fit(var_name: str | None) -> None:
    choose_graph(["graph"], None if var_name == "edge_list" else var_name)


def tabulate(
    table_of: Callable[[Posterior], pd.DataFrame],
    result: Result,
    group: Hashable = None,
    var_name: str | None = None,
) -> pd.DataFrame:
    """Give one network's table or, if no group is chosen, all groups' one below another."""
    if group is not None or not (labels := group_labels(result)):
        return table_of(read_posterior(result, group, var_name))
    tables = {}
    for label, posterior in zip(labels, read_groups(result, labels, var_name), strict=True):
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
