"""The library's messages speak of arguments, and a user of the command needs its options."""

import ast
import re
import shlex
from contextlib import suppress
from typing import Any

PROGRAM = "pymc-ggm"

_OPTIONS = (
    "columns exclude header sheet delimiter decimal encoding na_values transpose labels missing "
    "transform standardize graphs family covariates lags subject group groups similarity prior "
    "step schedule normalize tau r delta required forbidden max_clique draws chains max_effort "
    "target_error evidence"
)
_TEXT = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_VALUE = rf"{_TEXT}|\[(?:{_TEXT}|[^\]])*\]|\{{(?:{_TEXT}|[^}}])*\}}|\.\.\.|[\w-]+(?:\.\d+)?"
# Quoted text is matched first, so that a user's names are passed over.
_ARGUMENT = re.compile(rf"(?<!\w)(?:{_TEXT})|(?<![\w'-])({_OPTIONS.replace(' ', '|')})=({_VALUE})?")
_SWITCHES = {"standardize=False": "--no-standardize"}
_PHRASES = {
    "Covariance(matrix, n), with n": "--sample-size N, with N",
    "Rows of data need no Covariance: pass them as they are": "Rows of data need no --sample-size",
    "got a Covariance": "but --sample-size says that the file is a matrix",
    "pass the results to compare_networks": f"pass the results to `{PROGRAM} compare`",
    "ggm.resume(result)": f"`{PROGRAM} resume`",
    "ggm.resume continues": f"`{PROGRAM} resume` continues",
    "ggm.plot_saem": "the plot saem",
    "ggm.check(result) has": "With --out, checks.csv has",
    "ggm.diagnose(result) shows the edges": "The column mcse shows the edges",
    "larger max_effort": "larger --max-effort",
    ", max_clique makes": ", --max-clique makes",
    "pd.Categorical(column, categories, ordered=True)": "numbers in the file",
    "a result of fit with group=, or a pair of names as var_name or observed": "or a fit of groups",
}


def in_shell_terms(message: str) -> str:
    """Turn the arguments and calls that a message advises into options that can be typed."""
    for python, shell in _PHRASES.items():
        message = message.replace(python, shell)
    return _ARGUMENT.sub(_as_option, message)


def _as_option(found: re.Match[str]) -> str:
    name, value = found.groups()
    if name is None or found[0] in _SWITCHES:
        return _SWITCHES.get(found[0], found[0])
    flag = (
        "--group, --subject or --covariates" if name == "labels" else f"--{name.replace('_', '-')}"
    )
    if value in (None, "True", "..."):
        return flag
    if value.startswith(("[", "{")):
        with suppress(ValueError, SyntaxError):
            return " ".join([flag, *map(shlex.quote, _words(ast.literal_eval(value)))])
    return f"{flag}={value}"


def _words(value: Any) -> list[str]:
    if isinstance(value, dict):
        return [f"{key}={word}" if key else word for key in value for word in _words(value[key])]
    if isinstance(value, list | tuple | set):
        return [word for each in value for word in _words(each)]
    return ["..." if value is ... else str(value)]
