"""The public interface as data. Run as a script, it prints what a release adds to the record."""

import argparse
import inspect
import json

import pymc_ggm as ggm
from pymc_ggm.api import cli


def _parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def signatures(names=ggm.__all__):
    """Give the name, kind and default of every parameter of every public callable."""
    public = {name: getattr(ggm, name) for name in ggm.__all__ if name in set(names) - {"datasets"}}
    public |= {name: getattr(ggm.datasets, name) for name in ("frets", "marks", "fowl_bones")}
    found = {}
    for name, value in public.items():
        if hasattr(value, "dist"):
            found[f"{name}.dist"] = _parameters(value.dist)
        if not inspect.isclass(value):
            found[name] = _parameters(value)
        else:
            found[name] = [] if issubclass(value, Warning) else _parameters(value.__init__)
    return found


def flags():
    """Give the flags of each command."""
    [commands] = [
        action
        for action in cli._parser()._actions
        if isinstance(action, argparse._SubParsersAction)
    ]
    return {
        name: sorted(flag for action in parser._actions for flag in action.option_strings)
        for name, parser in commands.choices.items()
    }


if __name__ == "__main__":
    entries = [
        f"{json.dumps(k)}: {json.dumps(v)}" for k, v in (signatures() | {"flags": flags()}).items()
    ]
    print("{\n" + ",\n".join(entries) + "\n}")
