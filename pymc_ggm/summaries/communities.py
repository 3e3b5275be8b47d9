"""The communities that a user puts the nodes in."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_ggm.data.arguments import node_position
from pymc_ggm.data.messages import listed, shown


class Communities(NamedTuple):
    """Node ``v`` is in the community ``labels[codes[v]]``."""

    codes: np.ndarray
    labels: list[Hashable]


def read_communities(communities: Any, names: tuple[Hashable, ...]) -> Communities:
    """Read labels by name or in the nodes' order, or lists of members with or without labels."""
    if isinstance(communities, str) or not isinstance(communities, Iterable):
        raise TypeError(
            "communities must give each variable a label, or list each community's variables, "
            f"got {shown(communities)}."
        )
    if isinstance(communities, Mapping | pd.Series):
        items = list(communities.items())
    else:
        items = list(enumerate(communities, 1))
        if not all(_is_list(value) for _, value in items):
            if len(items) != len(names):
                raise ValueError(f"communities has {len(items)} labels for {len(names)} variables.")
            items = [(name, label) for name, (_, label) in zip(names, items, strict=True)]
    if all(_is_list(value) for _, value in items):
        items = [(name, label) for label, members in items for name in members]

    found: dict[int, Hashable] = {}
    for name, label in items:
        node = node_position("communities", name, names)
        if _is_list(label):
            raise ValueError(f"communities gives {shown(name)} more than one label.")
        if not pd.isna(label) and found.setdefault(node, label) != label:
            raise ValueError(
                f"communities puts {shown(name)} in both {shown(found[node])} and {shown(label)}."
            )
    if left := [name for node, name in enumerate(names) if node not in found]:
        raise ValueError(f"communities leaves out {listed(left)}. Every variable needs one.")
    labels = list(dict.fromkeys(found.values()))
    return Communities(np.array([labels.index(found[node]) for node in range(len(names))]), labels)


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)
