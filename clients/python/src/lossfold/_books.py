"""Cuts a book into the messages of an upload, and joins those of a download."""

from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from .v1.book_pb2 import Book
from .v1.drc_pb2 import DrcBook

AnyBook = TypeVar("AnyBook", Book, DrcBook)

NUMBERS = ("loss", "exposure", "lgd", "pd", "rho", "lgd_sd", "lgd_rho", "coupon", "maturity")
TEXTS = ("id", "obligor", "rating")
# Cells in one message of an upload.
CHUNK = 1 << 14


def _lists(message: Any) -> Iterator[Any]:
    """Each list of cells, also those of named columns such as the labels."""
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        if field.message_type:
            for column in value:
                yield from _lists(column)
        elif field.is_repeated:
            yield value


def _rows(message: Any, rows: slice) -> Any:
    def cut(field: Any, value: Any) -> Any:
        if field.message_type:
            return [_rows(column, rows) for column in value]
        return value[rows] if field.is_repeated else value

    return type(message)(**{field.name: cut(field, value) for field, value in message.ListFields()})


def chunks(whole: AnyBook) -> Iterator[AnyBook]:
    step = max(1, CHUNK // sum(1 for _ in _lists(whole)))
    return (_rows(whole, slice(start, start + step)) for start in range(0, row_count(whole), step))


def row_count(message: Book | DrcBook) -> int:
    return max(map(len, _lists(message)))


def joined(parts: Iterable[Book]) -> dict[str, Any]:
    """The columns of a book that came in chunks."""
    columns: dict[str, list[Any]] = {}
    for part in parts:
        named: dict[str, Any] = {label.name: label.values for label in part.labels}
        named |= {name: getattr(part, name) for name in TEXTS + NUMBERS if getattr(part, name)}
        named |= {f"loss_{column.state}": column.loss for column in part.state_losses}
        named |= {column.name: column.values for column in part.numbers}
        for loading in part.loadings:
            named |= {f"beta_{loading.name}": loading.beta, f"factor_{loading.name}": loading.factor}
        for name, values in named.items():
            columns.setdefault(name, []).extend(values)
    return {
        name: np.array(values) if isinstance(values[0], float) else values
        for name, values in columns.items()
        if values
    }
