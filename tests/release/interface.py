"""Describe the public interface: every signature, member and command-line option.

Run as a script on a release, this writes the file that later code is held to.
"""

import argparse
import enum
import inspect
import json
import sys

import astropy_shapelets
from astropy_shapelets import plot
from astropy_shapelets.cli.parser import make_parser


def describe_call(function):
    """Return ``[name, kind, default]`` of each public parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else _brief(p.default)]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_") and p.name not in ("self", "cls")
    ]


def _brief(value):
    plain = isinstance(value, bool | int | float | str | tuple | None)
    return repr(value) if plain else type(value).__name__


def describe_class(cls):
    """Return the members that this package gives a class; `None` if not callable."""
    if issubclass(cls, enum.Enum):
        return {f"{member.name}={member.value}": None for member in cls}
    members = {}
    for base in reversed(cls.__mro__):
        if not base.__module__.startswith("astropy_shapelets"):
            continue
        members |= dict.fromkeys(getattr(base, "__dataclass_fields__", ()))
        for name in vars(base):
            if name in ("__init__", "__call__") or not name.startswith("_"):
                found = inspect.getattr_static(cls, name)
                found = getattr(found, "__func__", found)
                is_call = inspect.isfunction(found)
                members[name] = describe_call(found) if is_call else None
    return {k: v for k, v in members.items() if k[0] != "_" or k[1] == "_"}


def describe_names():
    """Return each public function and member, by its dotted name."""
    found = {}
    for prefix, module in (("", astropy_shapelets), ("plot.", plot)):
        for name in module.__all__:
            item = getattr(module, name)
            if inspect.isclass(item):
                found[prefix + name] = None
                found |= {f"{name}.{k}": v for k, v in describe_class(item).items()}
            else:
                found[prefix + name] = describe_call(item)
    return found


def describe_options(parser=None, command=""):
    """Return how each option of each command is given."""
    found = {}
    for action in (parser or make_parser())._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, child in action.choices.items():
                found |= describe_options(child, f"{name} ")
            continue
        for flag in action.option_strings or [action.dest]:
            found[command + flag] = {
                "action": type(action).__name__,
                "nargs": action.nargs,
                "required": action.required,
                "choices": list(action.choices or ()),
            }
    return found


if __name__ == "__main__":
    items = {"names": describe_names(), "options": describe_options()}
    blocks = [
        f'"{title}": {{\n'
        + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in sorted(entries.items()))
        + "\n}"
        for title, entries in items.items()
    ]
    sys.stdout.write("{\n" + ",\n".join(blocks) + "\n}\n")
