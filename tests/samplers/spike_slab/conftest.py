import numpy as np
import pytest


def pytest_itemcollected(item):
    # Windows are compiled apart, which a quick run cannot wait for.
    if "through windows" in item.name:
        item.own_markers = [each for each in item.own_markers if each.name != "quick"]


@pytest.fixture(scope="module", params=["as tuned", "over-relaxed", "through windows"])
def set_tour(request):
    """Make a small graph take the moves that tuning would choose only for a large and dense one."""

    def change(sampler):
        n_nodes = sampler.n_nodes
        if request.param != "as tuned":
            sampler._tour = sampler._tour._replace(carries=np.linspace(-0.9, -0.3, n_nodes))
        if request.param == "through windows":
            chances = np.random.default_rng(0).uniform(0.3, 0.8, (n_nodes, n_nodes))
            is_crowded = np.arange(n_nodes) > 0
            sampler._tour = sampler._tour._replace(is_crowded=is_crowded, chances=chances)

    return change
