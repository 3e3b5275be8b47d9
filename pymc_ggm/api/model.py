"""The arguments that `fit` and `saem` share, and the time and memory that their model needs."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from pymc_ggm.data.arguments import Seed, probability
from pymc_ggm.data.messages import Cure, argument, counted, warn_at_call, worded
from pymc_ggm.data.roles import TableOptions
from pymc_ggm.data.table import Table, Tables, prepare_groups
from pymc_ggm.exceptions import ConvergenceWarning
from pymc_ggm.inference.run import Goal
from pymc_ggm.memory import require_memory
from pymc_ggm.rows.kinds import row_model
from pymc_ggm.samplers.kinds import choose_prior
from pymc_ggm.samplers.protocol import Prior, PriorOptions
from pymc_ggm.samplers.related import FIXED_ODDS, RelatedGroups

P = ParamSpec("P")
R = TypeVar("R")

# What `fit` chooses from the data, unless the user states it.
CHOSEN = ("graphs", "family", "lags", "varying", "relative")
_MOST_DENSE_BYTES = 500_000_000
# A model that needs more than this is refused, unless max_effort allows for it.
_MOST_HOURS = 10


def taking(options: Callable[P, object]) -> Callable[[Callable[[Any], R]], Callable[P, R]]:
    """Give a function the signature of a dataclass, and hand it each call as an instance."""

    def decorate(function: Callable[[Any], R]) -> Callable[P, R]:
        public: Any = wraps(function)(lambda *args, **named: function(options(*args, **named)))
        returns = function.__annotations__["return"]
        public.__signature__ = inspect.signature(options).replace(return_annotation=returns)
        return public

    return decorate


def meant_for(function: Callable[..., Any], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Give the arguments that are named after one of the function's parameters."""
    parameters = inspect.signature(function).parameters
    return {name: value for name, value in arguments.items() if name in parameters}


@dataclass(frozen=True, eq=False)
class Options:
    """The arguments that `fit` and `saem` both take, as `fit` documents them.

    A field reaches the table or the prior if `TableOptions` or `PriorOptions` has its name. One
    that is None gets their default, which is the paper's model.
    """

    data: Any
    _: KW_ONLY
    graphs: str | None = None
    family: str | None = None
    weights: Any = None
    exposure: Any = None
    relative: bool | None = None
    covariates: Any = None
    categorical: Any = None
    lags: int | None = None
    subject: Any = None
    time: Any = None
    varying: bool | None = None
    factors: int = 0
    group: Any = None
    similarity: float | None = None
    tau: Any = None
    r: Any = None
    delta: float | None = None
    eta: float | None = None
    standardize: bool = True
    step: str = "auto"
    required: Any = None
    forbidden: Any = None
    max_clique: int | None = None
    missing: str = "impute"
    transform: str | None = None
    schedule: str = "auto"
    normalize: bool | None = False
    max_effort: float | None = None
    cores: int | None = None
    executor: Any = None
    random_seed: Seed = None
    progressbar: bool = True

    def stated(self) -> dict[str, Any]:
        """Give the keyword arguments that are not at their defaults."""
        return {
            field.name: value
            for field in fields(self)
            if field.kw_only and (value := getattr(self, field.name)) is not field.default
            if not (np.isscalar(value) and value == field.default)
        }

    def _meant_for(self, kind: type) -> dict[str, Any]:
        given = meant_for(kind, vars(self)).items()
        return {name: value for name, value in given if value is not None}

    def tables(self) -> Tables:
        """Give each network's table by its label, which is None without groups."""
        if self.group is None and self.similarity is not None:
            needed = Cure(group=...)
            raise ValueError(f"{argument('similarity')} is that of groups, so it needs {needed}.")
        for name, value, reason in [
            ("prior", "carvalho_scott", "it has no r through which groups could share their edges"),
            ("normalize", True, "the sum of their joint prior is unknown"),
            ("schedule", "paper", "it is the paper's for one table"),
        ]:
            if self.group is not None and vars(self).get(name) == value:
                raise ValueError(
                    f"{Cure(**{name: value})} cannot be used with {Cure(group=...)}: {reason}."
                )
        return prepare_groups(self.data, self.group, **self._meant_for(TableOptions))

    def priors(self, tables: Tables) -> list[Prior]:
        options = PriorOptions(**self._meant_for(PriorOptions))
        return [choose_prior(table, options) for table in tables.values()]

    def odds(self, tables: Tables) -> RelatedGroups | None:
        """Give the prior that ties the networks' edges; None if it is left to estimate."""
        if self.similarity is None:
            return FIXED_ODDS if None in tables else None
        checked = 0.0 if self.similarity == 0 else probability("similarity", self.similarity)
        return RelatedGroups(checked, len(tables))


def stores_dense(n_nodes: int, goal: Goal, dense: bool | None, n_networks: int) -> bool:
    """Say whether graphs are kept as matrices, and refuse a run that would not fit in memory."""
    n_graphs = goal.draws * goal.chains * n_networks
    what = f"{goal.chains} chains of {goal.draws} draws on {n_nodes} variables"
    if dense is None:
        dense = n_graphs * n_nodes**2 <= _MOST_DENSE_BYTES
    if dense:
        cure = worded(f"Pass {Cure(dense=False)}, or ask", "Ask")
        require_memory(n_graphs * n_nodes**2, what, f"{cure} for fewer draws.")
    sparse = n_graphs * (24 * n_nodes + 100) + n_networks * goal.chains * 200 * n_nodes**2
    cure = "Ask for fewer draws or chains: the run makes more moves between draws as it needs them."
    require_memory(sparse, what, cure)
    return dense


def require_room_for_subjects(tables: Sequence[Table], n_chains: int) -> None:
    """Refuse own networks that would not fit. A chain holds some 5 matrices a subject."""
    designs = [each.design for each in tables if each.design and each.design.varying]
    n_subjects, n_nodes = sum(each.n_means for each in designs), tables[0].n_nodes
    n_values = sum(each.n_means * ((each.lags + 1) * n_nodes) ** 2 for each in designs)
    what = f"The own networks of {counted(n_subjects, 'subject')} on {n_nodes} variables"
    cure = f"Use fewer chains, variables or subjects, or one network with {Cure(varying=False)}."
    require_memory(5 * 8 * n_chains * n_values, what, cure)


def least_efforts(tables: Sequence[Table], prior: Prior, goal: Goal) -> dict[str, float]:
    """Forecast the nominal CPU seconds that no cap saves, by the advice that would lessen them.

    A start of a network, of which SAEM adds four, costs 60 (u + 5e-4) + 3e-6 p^2, for p nodes and
    the effort u of an update of the rows. A draw, of which the pilots add 200, costs 3e-10 q^2 p
    for q covariates, and 3e-4 a Gibbs step: one if the rows have unknowns, and two for a group.
    """
    n_starts, n_draws = goal.chains + 4 * any(prior.estimates), goal.chains * (goal.draws + 200)
    p, rows = tables[0].n_nodes, [row_model(table) for table in tables]
    n_steps = sum((each.has_parameters or not each.is_fixed) + 2 * (len(rows) > 1) for each in rows)
    a_start = sum(60 * (each.effort + 5e-4) + 3e-6 * p**2 for each in rows)
    a_draw = sum(3e-10 * len(each.design.terms) ** 2 * p for each in tables if each.design)
    return {
        f"fewer lags, variables, rows or {argument('chains')}": n_starts * a_start,
        f"fewer levels of covariates, or {Cure(subject=...)} for them": n_draws * a_draw,
        f"fewer {argument('draws')}" + " or groups" * (len(rows) > 1): n_draws * n_steps * 3e-4,
    }


def check_effort(tables: Sequence[Table], prior: Prior, goal: Goal) -> None:
    """Say so if a fit cannot stay near its cap, and refuse one that is too long."""
    efforts, cap = {} if goal.moves else least_efforts(tables, prior, goal), goal.cap(math.inf)
    if (least := sum(efforts.values())) <= 1.5 * cap + 1:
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
