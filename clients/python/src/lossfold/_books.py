"""Cuts a book into the messages of an upload, and joins those of a download."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .v1.book_pb2 import Book

NUMBERS = ("loss", "exposure", "lgd", "pd", "rho", "lgd_sd", "lgd_rho", "coupon", "maturity")
TEXTS = ("id", "obligor", "rating")
# Cells in one message of an upload.
CHUNK = 1 << 14


def chunks(whole: Book) -> Iterator[Book]:
    further = 2 * len(whole.loadings) + len(whole.labels) + len(whole.state_losses)
    step = max(1, CHUNK // (len(NUMBERS) + len(TEXTS) + further))
    for start in range(0, row_count(whole), step):
        rows = slice(start, start + step)
        chunk = Book(**{name: getattr(whole, name)[rows] for name in TEXTS + NUMBERS})
        for loading in whole.loadings:
            chunk.loadings.add(name=loading.name, beta=loading.beta[rows], factor=loading.factor[rows])
        for label in whole.labels:
            chunk.labels.add(name=label.name, values=label.values[rows])
        for column in whole.state_losses:
            chunk.state_losses.add(state=column.state, loss=column.loss[rows])
        yield chunk


def row_count(message: Book) -> int:
    return max(len(getattr(message, name)) for name in TEXTS + NUMBERS)


def joined(parts: Iterable[Book]) -> dict[str, Any]:
    """The columns of a book that came in chunks."""
    columns: dict[str, list[Any]] = {}
    for part in parts:
        named: dict[str, Any] = {label.name: label.values for label in part.labels}
        named |= {name: getattr(part, name) for name in TEXTS + NUMBERS if getattr(part, name)}
        named |= {f"loss_{column.state}": column.loss for column in part.state_losses}
        for loading in part.loadings:
            named |= {f"beta_{loading.name}": loading.beta, f"factor_{loading.name}": loading.factor}
        for name, values in named.items():
            columns.setdefault(name, []).extend(values)
    return {
        name: np.array(values) if isinstance(values[0], float) else values
        for name, values in columns.items()
        if values
    }
