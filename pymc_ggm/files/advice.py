"""Errors that an option could settle. An option is advised only after a trial on the file."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from pymc_ggm.data.messages import Cure, worded

_MOST_STEPS = 3

# Reads the file with these options changed, and gives the error if there is one.
Trial = Callable[[Mapping[str, Any]], ValueError | None]


class Option(NamedTuple):
    """A sentence with ``{}`` for the cure. `tried` stands in for one that the user must fill in."""

    sentence: str
    cure: Cure
    tried: Cure | None = None


class Doubt(ValueError):
    """A fault of the file, and the options that may get past it, the likeliest first."""

    def __init__(self, cause: str, *options: Option) -> None:
        super().__init__(f"{cause} {_sentences(list(options), {}, {})}".strip())
        self.cause, self.options = cause, options


def with_tried_advice(error: ValueError, trial: Trial, given: Mapping[str, Any]) -> str:
    """The error's message, with those of its options that lead to a table."""
    return _follow(error, trial, given, {}, _MOST_STEPS)[0]


def _follow(
    error: ValueError, trial: Trial, given: Mapping[str, Any], earlier: dict[str, Any], steps: int
) -> tuple[str, bool]:
    """The message, and whether it leads on. `earlier` holds the cures of the faults before it."""
    if not isinstance(error, Doubt) or not error.options:
        return str(error), False
    if not steps:
        return f"{error.cause} {_sentences(list(error.options), given, earlier)}", True
    faults = [trial(_added(each.tried or each.cure, given, earlier)) for each in error.options]
    if working := [each for each, fault in zip(error.options, faults, strict=True) if not fault]:
        return f"{error.cause} {_sentences(working, given, earlier)}", True

    # No option is enough alone. The first that gets further is followed to the next fault.
    further = [
        (option, fault)
        for option, fault in zip(error.options, faults, strict=True)
        if fault and str(fault) != str(error)
    ]
    if not further:
        return error.cause, False
    first, fault = further[0]
    rest, leads_on = _follow(
        fault,
        lambda more: trial({**more, **(first.tried or {})}),
        given,
        _added(first.cure, given, earlier),
        steps - 1,
    )
    if not leads_on:
        return f"{error.cause} Even with {_written(first.cure)}, {rest}", False
    alike = [option for option, own in further if str(own) == str(fault)]
    return f"{error.cause} {_sentences(alike, given, earlier)} After that, {rest}", True


def _added(cure: Cure, given: Mapping[str, Any], earlier: Mapping[str, Any]) -> dict[str, Any]:
    """The options to pass in all: a list of names or codes keeps those that it had."""
    options = dict(earlier)
    for name, value in cure.items():
        before = options.get(name, given.get(name))
        if name in ("exclude", "labels") and as_list(before):
            value = list(dict.fromkeys(as_list(before) + as_list(value)))
        elif name == "na_values" and any((codes := by_column(before)).values()):
            codes[None] = codes.get(None, []) + as_list(value)
            value = codes if len(codes) > 1 else codes[None]
        options[name] = value
    return options


def _sentences(options: list[Option], given: Mapping[str, Any], earlier: Mapping[str, Any]) -> str:
    cures: dict[str, list[str]] = {}
    for option in options:
        cure = _written(_added(option.cure, given, earlier))
        cures.setdefault(option.sentence, []).append(cure)
    return " ".join(sentence.replace("{}", " or ".join(each)) for sentence, each in cures.items())


def _written(options: Mapping[str, Any]) -> str:
    """The command line has no flag for labels, but one for each role."""
    others = Cure(**{name: value for name, value in options.items() if name != "labels"})
    roles = "--group, --subject or --covariates" if "labels" in options else ""
    return worded(str(Cure(**options)), f"{others} {roles}".strip())


def as_list(values: Any) -> list[Any]:
    """An option that takes one value or several."""
    if values is None:
        return []
    is_many = isinstance(values, Iterable) and not isinstance(values, str)
    return list(values) if is_many else [values]


def by_column(values: Any) -> dict[str | None, list[Any]]:
    """An option that takes values for all columns, under None, or for each."""
    given = values if isinstance(values, Mapping) else {None: values}
    return {key if key is None else str(key): as_list(own) for key, own in given.items()}
