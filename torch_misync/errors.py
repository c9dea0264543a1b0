"""The package's error and warnings, and the checks on options that raise them."""

import inspect
import math
import traceback
import warnings
from collections.abc import Collection, Iterable
from importlib import import_module
from numbers import Integral, Real
from types import ModuleType


class InputError(ValueError):
    """Input that cannot be used. The message names the edge, or the file and line, and the remedy."""


class IgnoredWarning(UserWarning):
    """Something that the user gave has no effect."""


def warn(message: str, category: type[Warning]) -> None:
    """At the caller's own line, or Python would show only the first such warning of a program."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe()))
    inside = "torch", "torch_geometric", "torch_misync"
    level = next((k for k, name in enumerate(modules, 1) if name.partition(".")[0] not in inside), 1)
    warnings.warn(f"torch_misync: {message}", category, stacklevel=level)


def of_graph(number: int, count: int) -> str:
    """For a message on one of `count` graphs."""
    return f" of graph {number}" if count > 1 else ""


def warn_ignored(names: Iterable[str], reason: str) -> None:
    """Of the `names`, if there are any."""
    if names := list(names):
        warn(f"{', '.join(names)} {'is' if len(names) == 1 else 'are'} ignored, as {reason}", IgnoredWarning)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name}={value!r} is unknown; choose from {', '.join(map(repr, choices))}")


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}")


def check_positive(name: str, value: object) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive, finite number, not {value!r}")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"this needs {package}; in the checkout, run: pip install '.[{extra}]'") from error
