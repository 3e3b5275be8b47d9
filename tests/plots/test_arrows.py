"""Arrows keep clear of other nodes and of one another's heads."""

from itertools import combinations, permutations

import numpy as np
import pytest
from matplotlib.path import Path

from pymc_ggm.plots.arrows import Arrow, _headed, distances_to_boxes, route
from pymc_ggm.plots.layout import circle

LAYOUTS = {
    "all pairs of a ring": (150 * circle(7), list(permutations(range(7), 2))),
    "past a node in line": ([[0, 0], [100, 0], [200, 0]], [(0, 2), (2, 0), (0, 1), (1, 1)]),
    "near neighbours": ([[0, 0], [62, 0]], [(0, 1), (1, 0), (0, 0)]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_no_arrow_grazes_a_node_or_is_a_stub_and_no_heads_meet(layout):
    centres, ends = np.array(LAYOUTS[layout][0], float), LAYOUTS[layout][1]
    halves, arrows = np.tile([24.0, 9.0], (len(centres), 1)), [Arrow(*e, 2.0, "k") for e in ends]
    curves = route(arrows, centres, halves, 9.0)
    for arrow, curve in zip(arrows, curves, strict=True):
        gaps = distances_to_boxes(curve, centres, halves)
        assert gaps.min() > -1 and gaps[0].argmin() == arrow.source
        assert gaps[-1].argmin() == arrow.target
        assert (np.delete(gaps, arrow[:2], axis=1) > 3).all()
        assert np.linalg.norm(np.diff(curve, axis=0), axis=1).sum() > 20
    heads = [_headed(*each)[1] for each in zip(arrows, curves, strict=True)]
    for one, two in combinations([Path(head[[0, 1, 2, 0]]) for head in heads], 2):
        assert not one.intersects_path(two)
