"""Decomposable Gaussian graphical models for PyMC."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `fit` and the command line never wait for PyMC to import.
_NAMES_BY_MODULE = {
    "exceptions": ["ConvergenceWarning", "DataWarning"],
    "input.table": ["Covariance"],
    "input.files": ["read_table"],
    "distributions.decomposable_graph": ["DecomposableGraph"],
    "distributions.graphical_normal": ["GraphicalNormal"],
    "distributions.hyper_inverse_wishart": ["HyperInverseWishart"],
    "steps.methods": ["AddDeleteStep", "DataDrivenStep", "GraphMetropolis"],
    "inference.exact": ["exact_posterior"],
    "inference.saem": ["saem"],
    "inference.simulate": ["simulate"],
    "results.diagnostics": ["diagnose"],
    "results.edges": ["edge_probabilities", "edge_summary", "top_graphs"],
    "results.networks": ["centrality", "compare_networks", "to_networkx"],
    "results.precision": ["mean_precision", "sample_precision"],
    "results.predict": [
        "add_log_likelihood",
        "log_predictive_density",
        "posterior_predictive",
        "predict",
    ],
    "results.storage": ["load", "save"],
    "results.plots.network": ["plot_graph", "plot_top_graphs"],
    "results.plots.probabilities": ["plot_edge_probabilities", "plot_sensitivity"],
    "results.plots.convergence": ["plot_chain_agreement", "plot_saem"],
    "front.fit": ["fit", "resume"],
}
_MODULE_OF = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}

__all__ = sorted([*_MODULE_OF, "datasets"])


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module(f"{__name__}.datasets")
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
