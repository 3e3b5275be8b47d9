"""What was fitted and how, in sentences that can go into a paper, and the works that they cite."""

from collections.abc import Hashable, Iterable

import numpy as np

from pymc_ggm.data.messages import counted, shown
from pymc_ggm.data.table import Table
from pymc_ggm.posterior.base import Description
from pymc_ggm.posterior.draws import GraphDraws
from pymc_ggm.results.container import read_dataset
from pymc_ggm.results.layout import StoredFit
from pymc_ggm.rows.distribution import FittedRows

BENJAMINI_HOCHBERG = (
    "Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery rate: a practical and "
    "powerful approach to multiple testing. Journal of the Royal Statistical Society B 57, 289-300."
)
DAWID_LAURITZEN = (
    "Dawid, A. P. and Lauritzen, S. L. (1993). Hyper Markov laws in the statistical analysis of "
    "decomposable graphical models. The Annals of Statistics 21, 1272-1317."
)
DONNET_MARIN = (
    "Donnet, S. and Marin, J.-M. (2011). An empirical Bayes procedure for the selection of "
    "Gaussian graphical models. arXiv:1003.5851v2."
)
PYMC = (
    "Abril-Pla, O., Andreani, V., Carroll, C. et al. (2023). PyMC: a modern, and comprehensive "
    "probabilistic programming framework in Python. PeerJ Computer Science 9, e1516."
)
SULEM = (
    "Sulem, D., Jewson, J. and Rossell, D. (2025). Bayesian computation for high-dimensional "
    "Gaussian graphical models with spike-and-slab priors. arXiv:2511.01875."
)
WANG = (
    "Wang, H. (2015). Scaling it up: stochastic search structure learning in graphical models. "
    "Bayesian Analysis 10, 351-377."
)


def in_words(phrases: Iterable[str]) -> str:
    """Join phrases as 'a, b and c'."""
    *others, last = phrases
    return f"{', '.join(others)} and {last}" if others else last


def _sentences(applying: dict[str, object]) -> str:
    return " ".join(sentence for sentence, applies in applying.items() if applies)


def describe_graphs(is_decomposable: bool) -> tuple[str, tuple[str, ...]]:
    """Give a sentence on the kind of prior, and its references."""
    if is_decomposable:
        return (
            "The prior was on decomposable graphs (Donnet and Marin 2011), and the covariance was "
            "hyper-inverse-Wishart given the graph (Dawid and Lauritzen 1993)."
        ), (DAWID_LAURITZEN, DONNET_MARIN)
    return (
        "The prior was on all graphs: each off-diagonal entry of the precision was exactly 0 or "
        "came from a normal slab (Wang 2015; Sulem, Jewson and Rossell 2025)."
    ), (SULEM, WANG)


def describe_chains(graphs: GraphDraws) -> str:
    """Give a sentence on the size of the run."""
    chains, draws = counted(graphs.n_chains, "chain"), counted(graphs.n_draws, "draw")
    return f"We sampled by Markov chain Monte Carlo, in {chains} of {draws}."


def describe_fit(
    fit: StoredFit, graphs: GraphDraws, rows: FittedRows, tables: dict[Hashable, Table]
) -> Description:
    """Describe the fit that a network is part of. ``tables`` has the data of each of its groups."""
    settings, stats = read_dataset(fit.result, "posterior").attrs, fit.draws("sample_stats")
    kind, references = describe_graphs(graphs.is_decomposable)
    step, seed = settings.get("step", "auto"), settings.get("random_seed")
    n_resumed, temperatures = int(settings.get("resumed", 0)), np.max(stats.get("temperatures", 1))
    run = {
        describe_chains(graphs): True,
        f"The moves were {shown(step)}.": step != "auto",
        f"Chains were tempered on up to {temperatures:.0f} temperatures.": temperatures > 1,
        f"The run was resumed {counted(n_resumed, 'time')}.": n_resumed,
        "The run was interrupted before its end.": settings.get("interrupted"),
        f"We used the seed {seed}.": seed is not None,
    }
    versions = f" ({settings['versions']})" if "versions" in settings else ""
    return Description(
        _data(rows, tables, settings),
        " ".join([f"The rows were modelled as {rows.family}.", *rows.describe()]),
        f"{kind} {_hyperparameters(fit)}",
        _sentences(run),
        f"pymc-ggm {settings['inference_library_version']}{versions}",
        (*references, *[DONNET_MARIN] * bool(read_dataset(fit.result, "saem")), *rows.references),
    )


def _data(rows: FittedRows, tables: dict[Hashable, Table], settings: dict) -> str:
    first, sizes = rows.table, {label: table.n_answered for label, table in tables.items()}
    designs = [table.design for table in tables.values() if table.design is not None]
    n_subjects = len({subject for design in designs for subject in design.subjects})
    n_pairs = sum(design.n_lagged_pairs for design in designs if design.lags)
    n_used, n_kept = sum(sizes.values()), sum(table.n for table in tables.values())
    n_dropped, n_empty = settings.get("rows_given", n_kept) - n_kept, n_kept - n_used
    n_gaps = sum(table.n_imputed for table in tables.values())
    whole = "the covariance matrix of " * (first.rows is None) + rows.describe_rows(n_used)
    whole += f" of {first.n_nodes} variables" + f", from {n_subjects} subjects" * (n_subjects > 1)
    groups = in_words(f"{shown(label)} ({counted(n, 'row')})" for label, n in sizes.items())
    column = f" of {shown(settings['group_name'])}" if "group_name" in settings else ""
    return _sentences(
        {
            f"The data were {whole}.": True,
            f"The groups{column} were {groups}, each with its own network.": len(tables) > 1,
            f"We dropped {counted(n_dropped, 'other row')} for missing values.": n_dropped,
            f"We did not count {counted(n_empty, 'empty row')}.": n_empty,
            f"We treated {counted(n_gaps, 'missing cell')} as missing at random.": n_gaps,
            f"Lags joined {counted(n_pairs, 'pair')} of successive rows.": n_pairs,
            "The columns were replaced by their normal scores.": first.transform,
            "The columns were standardized.": first.standardized and rows.units == "data",
        }
    )


def _hyperparameters(fit: StoredFit) -> str:
    """Say how each was treated. Then say what they are, and state `spike_slab.hyperprior`."""
    constants, saem = fit.constants, read_dataset(fit.result, "saem")
    drawn, estimated, fixed = [], [], []
    for name in (name for name in ("tau", "r", "delta", "eta") if name in constants):
        value = "a matrix" if constants[name].ndim else f"{float(constants[name]):.3g}"
        if name in fit.drawn:
            drawn.append(f"{name} (posterior median {value})")
        elif (path := saem.get(f"{name}_by_start")) is not None and np.ptp(path.values) > 0:
            estimated.append(f"{name} = {value}")
        else:
            fixed.append(f"{name} = {value}")
    counts = {name: int(constants[name].sum()) // 2 for name in ("required", "forbidden")}
    known = [counted(number, f"{name} edge") for name, number in counts.items() if number]
    if (most := int(constants["max_clique"])) < constants.sizes["node"]:
        known.append(f"no clique of more than {most} variables")
    named = {"jones": ["Jones et al."], "carvalho_scott": ["Carvalho and Scott"]}
    treatments = {
        "It was that of {}, as Donnet and Marin state it.": named.get(constants.attrs["prior"]),
        "We integrated out {}.": drawn,
        "We estimated {} from the same rows, by the stochastic approximation EM of Donnet and "
        "Marin (2011), and did not carry the uncertainty of that forward.": estimated,
        "We fixed {}.": fixed,
        "Every graph had {}.": known,
    }
    similarity = constants.attrs.get("similarity")
    how = ", estimated from a pilot run" * fit.settings.get("similarity_estimated", False)
    details = {
        "Here r sets the odds of an edge, tau the scale of the covariance's prior, and delta its "
        "degrees of freedom.": "delta" in constants,
        "Here r sets the odds of an edge, tau the width of the slab, and eta the weight of the "
        "determinant, as in the LKJ prior.": "delta" not in constants,
        "The prior on r was such that a pair's chance of an edge, in a graph without cycles, was "
        f"Beta(12, {12 + constants.sizes['node']}) with the weight 0.98, and otherwise "
        f"Beta(1, {constants.sizes['node'] ** 2 / 8:g}).": "r" in fit.drawn,
        "Log tau had a split normal prior about log 0.3, with standard deviations of 0.2 below "
        "and 0.7 above, and tau lay between 0.03 and 2.5.": "tau" in fit.drawn,
        "Bayes factors compare an edge's posterior odds with its prior odds at the posterior "
        "medians of the hyperparameters.": drawn,
        "The presence of an edge in two groups had a prior correlation of "
        f"{similarity or 0:.2g}{how}.": similarity is not None,
    }
    treated = " ".join(text.format(in_words(own)) for text, own in treatments.items() if own)
    return f"{treated}\n{_sentences(details)}"
