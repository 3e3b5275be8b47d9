"""What `fit` and `saem` share: from their arguments to the networks that they work on."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval

from pymc_ggm.data.arguments import probability
from pymc_ggm.data.grouping import Tables, prepare_groups
from pymc_ggm.data.messages import Cure, argument, counted, warn_at_call, worded
from pymc_ggm.data.roles import TableOptions
from pymc_ggm.data.table import Table
from pymc_ggm.exceptions import ConvergenceWarning
from pymc_ggm.inference.goal import Goal
from pymc_ggm.memory import require_memory
from pymc_ggm.rows.kinds import row_model
from pymc_ggm.samplers.kinds import choose_prior
from pymc_ggm.samplers.protocol import Prior, PriorOptions
from pymc_ggm.samplers.related import FIXED_ODDS, EdgeOdds, RelatedGroups


def passed_to(function: Callable[..., Any], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Give those of a call's keyword arguments that are not at their defaults."""
    return {
        name: arguments[name]
        for name, default in (function.__kwdefaults__ or {}).items()
        if arguments[name] is not default
        and not (np.isscalar(arguments[name]) and arguments[name] == default)
    }


def prepare_networks(arguments: Mapping[str, Any]) -> tuple[Tables, list[Prior]]:
    """Give each network's table by its label, which is None without groups, and its prior."""

    def among(names: Iterable[str]) -> dict[str, Any]:
        return {name: arguments[name] for name in names if name in arguments}

    if arguments["group"] is not None:
        _refuse_for_groups(arguments)
    elif arguments["similarity"] is not None:
        raise ValueError(
            f"{argument('similarity')} is that of groups, so it needs {Cure(group=...)}."
        )
    tables = prepare_groups(arguments["data"], arguments["group"], **among(TableOptions._fields))
    wanted = PriorOptions(**among(field.name for field in fields(PriorOptions)))
    return tables, [choose_prior(table, wanted) for table in tables.values()]


def given_odds(similarity: float | None, tables: Tables) -> EdgeOdds | None:
    """Give the prior that ties the networks' edges; None if it is left to estimate."""
    if None in tables:
        return FIXED_ODDS
    if similarity is None:
        return None
    checked = 0.0 if similarity == 0 else probability("similarity", similarity)
    return RelatedGroups(checked, len(tables))


def _refuse_for_groups(arguments: Mapping[str, Any]) -> None:
    for name, value, reason in [
        ("prior", "carvalho_scott", "it has no r through which groups could share their edges"),
        ("normalize", True, "the sum of their joint prior is unknown"),
        ("schedule", "paper", "it is the paper's for one table"),
    ]:
        if arguments.get(name) == value:
            raise ValueError(
                f"{Cure(**{name: value})} cannot be used with {Cure(group=...)}: {reason}."
            )


_MOST_DENSE_BYTES = 500_000_000
# A model that needs more than this is refused, unless max_effort allows for it.
_MOST_HOURS = 10
# A run is near its cap up to this multiple of it, and this much effort more.
_NEAR_FACTOR, _NEAR_EFFORT = 1.5, 1.0

# What no budget cuts short. SAEM's chains also iterate, for half as much again as their turns.
_SAEM_CHAINS, _PILOT_DRAWS, _FIRST_TURNS = 4, 200, 20
# In nominal CPU seconds, for each network: a draw that it makes on its own.
_DRAW_EFFORT = 2.7e-4
# The shortest warm-up, by powers of the number of nodes. Most of it is the search for cliques.
_WARM_UP_EFFORTS = {"decomposable": (8e-3, 8e-4, 2.4e-6), "all": (1e-3, 1e-4, 3e-7)}
# A turn of the rows costs this multiple of their own effort, with the graph's moves that follow.
_TURN_FACTOR = 2.2
# For each product in the factorisation of the covariates, and in a draw of their effects.
_FACTOR_EFFORT, _EFFECT_EFFORT = 2e-10, 3e-10


def stores_dense(n_nodes: int, goal: Goal, dense: bool | None, n_networks: int) -> bool:
    """Say whether graphs are kept as matrices, and refuse a run that would not fit in memory."""
    n_graphs = goal.draws * goal.chains * n_networks
    what = f"{goal.chains} chains of {goal.draws} draws on {n_nodes} variables"
    if dense is None:
        dense = n_graphs * n_nodes**2 <= _MOST_DENSE_BYTES
    if dense:
        cure = worded(f"Pass {Cure(dense=False)}, or ask", "Ask")
        require_memory(n_graphs * n_nodes**2, what, f"{cure} for fewer draws.")
    require_memory(
        n_graphs * (24 * n_nodes + 100) + n_networks * goal.chains * 200 * n_nodes**2,
        what,
        "Ask for fewer draws or chains: the run makes more moves between draws as it needs them.",
    )
    return dense


def least_efforts(tables: Sequence[Table], prior: Prior, goal: Goal) -> dict[str, float]:
    """Forecast the work that a fit does under any cap, by the advice that would lessen it."""
    estimates = any(prior.estimates)
    n_starts = goal.chains + _SAEM_CHAINS * estimates
    n_turns = _FIRST_TURNS * (n_starts + _SAEM_CHAINS * estimates / 2)
    n_draws = goal.chains * (goal.draws + _PILOT_DRAWS)
    fewer_draws = f"fewer {argument('draws')}" + " or groups" * (len(tables) > 1)
    warm_up = polyval(tables[0].n_nodes, _WARM_UP_EFFORTS.get(prior.graphs, (0.0,)))
    efforts: dict[str, float] = defaultdict(float)
    for table in tables:
        rows, n_terms = row_model(table), len(table.design.terms) if table.design else 0
        # A draw is made on its own if the rows change, and again if the other groups' graphs do.
        n_calls = (rows.has_parameters or not rows.is_fixed) + 2 * (len(tables) > 1)
        efforts[fewer_draws] += n_draws * n_calls * _DRAW_EFFORT
        efforts[f"fewer {argument('chains')} or variables"] += n_starts * warm_up
        efforts["fewer lags, covariates, variables or rows"] += n_turns * _TURN_FACTOR * rows.effort
        efforts[f"fewer levels of covariates, or {Cure(subject=...)} for them"] += n_terms**2 * (
            n_starts * table.n * _FACTOR_EFFORT + n_draws * table.n_nodes * _EFFECT_EFFORT
        )
    return efforts


def check_effort(tables: Sequence[Table], prior: Prior, goal: Goal) -> None:
    """Say so if a fit cannot stay near its cap, and refuse one that would all but never end."""
    if goal.moves is not None:
        return
    efforts, cap = least_efforts(tables, prior, goal), goal.cap(math.inf)
    least = sum(efforts.values())
    if least <= _NEAR_FACTOR * cap + _NEAR_EFFORT:
        return
    enough = Cure(max_effort=int(float(f"{4 * least:.1g}")))
    cure = f"Use {max(efforts, key=efforts.__getitem__)}, or allow for it with {enough}."
    if least > _MOST_HOURS * 3600:
        raise ValueError(
            f"This model would take at least {counted(round(least / 3600), 'hour')} of CPU time, "
            f"and the limit is {_MOST_HOURS}. {cure}"
        )
    warn_at_call(
        f"This model takes at least about {float(f'{least:.2g}'):g} CPU seconds, where "
        f"{argument('max_effort')} is {cap:g}. The run will go over that, and do the least that "
        f"it can, which may be too little for its chains to mix. {cure}",
        ConvergenceWarning,
    )
