"""Checks a call's keywords against the annotations of its TypedDict, before any table is sent."""

import reprlib
import types
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, SupportsFloat, SupportsIndex

from ._errors import InputError


def is_mapping(value: Any) -> bool:
    """A pandas Series is one too."""
    return hasattr(value, "items") and not hasattr(value, "columns")


def _is_number(value: Any) -> bool:
    return isinstance(value, SupportsFloat | SupportsIndex) and not isinstance(value, str)


def _is_count(value: Any) -> bool:
    return isinstance(value, SupportsIndex) and 0 <= int(value) < 2**32


def _is_text(value: Any) -> bool:
    return isinstance(value, str | bytes)


# These are wider than the annotations, since NumPy's scalars and arrays stand in for Python's. A type that is
# not here, such as a table, is judged by whatever reads it.
FORMS: dict[Any, tuple[Callable[[Any], bool], str]] = {
    bool: (_is_number, "True or False"),
    int: (_is_count, "a whole number from 0 to 2**32 - 1"),
    float: (_is_number, "a number"),
    str: (_is_text, "one text"),
    Literal: (_is_text, "one text"),
    Mapping: (is_mapping, "a dict"),
    Sequence: (lambda value: isinstance(value, Iterable), "a list"),
}


def _kinds(annotation: Any) -> Iterator[Any]:
    origin = typing.get_origin(annotation)
    if origin in (typing.Union, types.UnionType, typing.Required):
        for member in typing.get_args(annotation):
            yield from _kinds(member)
    elif annotation is not types.NoneType:
        yield origin or annotation


def check_keywords(given: Mapping[str, Any], known: Mapping[str, Any]) -> None:
    """A misspelt keyword would otherwise be a model that was silently not asked for."""
    if unknown := sorted(set(given) - set(known)):
        raise TypeError(f"there is no keyword {unknown[0]!r}; choose from {', '.join(sorted(known))}")
    for name, value in given.items():
        kinds = list(_kinds(known[name]))
        if value is None or any(kind not in FORMS or FORMS[kind][0](value) for kind in kinds):
            continue
        remedy = " or ".join(FORMS[kind][1] for kind in kinds)
        raise InputError(f"{name} is {reprlib.repr(value)}; give {remedy}")
