"""The public interface as plain data. Run at a release, it prints the record to keep.

python tests/promises/interface.py > tests/promises/interface-VERSION.json
"""

import argparse
import dataclasses
import inspect
import json

import bayesmort as bm
from bayesmort.cli.parser import build_parser

HOOKS = (
    "_describe", "_default_priors", "_estimate", "_define", "_fitted_rates", "_project",
    "_likelihood", "_accept", "_prepare", "_priors", "_reestimate", "_define_latent", "_complete",
    "_log_likelihood", "_jump_off_year", "_components", "_link_scale", "_selection",
)  # fmt: skip


def parameters_of(function):
    """Each parameter as "name kind default"; a default that is no plain value counts as "..."."""
    described = []
    for parameter in inspect.signature(function).parameters.values():
        plain = isinstance(parameter.default, str | int | float | tuple | None)
        default = repr(parameter.default) if plain else "..."
        default = "required" if parameter.default is parameter.empty else default
        described.append(f"{parameter.name} {parameter.kind.name} {default}")
    return described


def members_of(name, kind):
    fields = (
        [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    ours = [base for base in kind.__mro__ if base.__module__.startswith("bayesmort")]
    names = {*fields, *(member for base in ours for member in vars(base))}
    # What a model only inherits is recorded once, under Model.
    if issubclass(kind, bm.Model) and kind is not bm.Model:
        names -= set(vars(bm.Model)) - set(fields)
    for member in sorted(names):
        if not member.startswith("_") or (kind is bm.Model and member in HOOKS):
            value = getattr(kind, member, None)
            yield (
                f"{name}.{member}",
                parameters_of(value) if inspect.isroutine(value) and callable(value) else [],
            )


def flags_of(name, parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, own in action.choices.items():
                yield from flags_of(f"{name} {command}", own)
            continue
        for flag in action.option_strings or [action.dest]:
            yield f"{name} {flag}", []
            yield from ((f"{name} {flag} {choice}", []) for choice in action.choices or ())


def interface():
    found = dict(flags_of("bayesmort", build_parser()))
    for prefix, module in (("bm", bm), ("bm.plots", bm.plots)):
        for name in module.__all__:
            value, path = getattr(module, name), f"{prefix}.{name}"
            if inspect.ismodule(value):
                continue
            if isinstance(value, type) and issubclass(value, Exception):
                found |= {f"{path} is a {base.__name__}": [] for base in value.__mro__}
                continue
            found[path] = [each for each in parameters_of(value) if not each.startswith("_")]
            if isinstance(value, type):
                found |= members_of(path, value)
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
