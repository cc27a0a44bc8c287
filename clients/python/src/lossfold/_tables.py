"""Frames and files as messages. The server reads them, with the reader of the command line."""

import datetime
import inspect
import logging
import os
import re
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeAlias, TypedDict

from google.protobuf.message import Message

from . import _frames
from ._errors import Fault, InputError, RiskWarning, refusal
from ._frames import Column, Frame
from ._transport import File, Transport
from .v1 import table_service_pb2 as tables
from .v1.drc_pb2 import DrcTerms

Table: TypeAlias = Frame | File

# What one message holds: far below the least message-limit that a server can have.
CHUNK_BYTES = 1 << 18
CHUNK_CELLS = 1 << 13
NAMED_COLUMNS = ("loadings", "labels", "numbers", "state_losses", "counts", "issuers", "columns")
PACKAGE = str(Path(__file__).parent)

log = logging.getLogger("lossfold")


class Reading(TypedDict, total=False):
    """The keywords that say how tables are read. Each means what the flag with its name means."""

    sheet: str | Sequence[str]
    column: Mapping[str, str | Sequence[str]]
    """Such as {"pd": "Risk", "label": ["Currency", "Side"]}."""
    decimal: Literal["point", "comma"] | None
    encoding: str | None
    date_order: Literal["day-first", "month-first"] | None
    strict: bool


class Extracts(Reading, total=False):
    """The keywords that complete a raw extract. Each means what the flag with its name means."""

    issuers: Table | None
    constituents: Table | None
    currency: str | None
    fx: Mapping[str, float] | Table
    mapping: Table | None


@dataclass(frozen=True)
class Wanted:
    """A table to read."""

    kind: str
    """The end of the name of its `TableKind`, such as "BOOK"."""
    source: Table
    field: str
    """The path in the request under which its faults are reported."""
    labels: Sequence[str] = ()
    as_of: datetime.date | None = None
    terms: DrcTerms | None = None
    uses: Sequence[str] = ()


def is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def texts(given: str | Iterable[str] | None) -> list[str]:
    return [] if given is None else [given] if isinstance(given, str) else list(given)


def _options(keywords: Mapping[str, Any]) -> tables.ReadingOptions:
    named = (keywords.get("column") or {}).items()
    plain = ("decimal", "encoding", "date_order", "strict", "currency", "lgd", "recovery")
    return tables.ReadingOptions(
        sheet=texts(keywords.get("sheet") or []),
        column=[f"{name}={heading}" for name, headings in named for heading in texts(headings)],
        **{name: keywords[name] for name in plain if name in keywords},
        keep_bad_rows=keywords.get("max_rejected") is not None,
    )


def _rows(columns: Sequence[Column]) -> Iterator[tables.ReadTablesRequest]:
    count, step = len(columns[0][1]) if columns else 0, max(1, CHUNK_CELLS // max(1, len(columns)))
    for start in range(0, max(count, 1), step):
        rows = tables.TableRows()
        for heading, cells in columns:
            part = cells[start : start + step]
            if isinstance(part, list):
                rows.columns.add(heading=heading, texts=part)
            else:
                rows.columns.add(heading=heading, numbers=part.tolist())
        yield tables.ReadTablesRequest(rows=rows)


def _requests(wanted: Wanted) -> Iterator[tables.ReadTablesRequest]:
    source: Any = wanted.source
    if not isinstance(wanted.as_of, datetime.date | None):
        raise InputError(f"as_of is {wanted.as_of!r}; give the day of the book as a datetime.date")
    table = tables.Table(
        kind=f"TABLE_KIND_{wanted.kind}",
        labels=wanted.labels,
        as_of=None if wanted.as_of is None else datetime.date.isoformat(wanted.as_of),
        terms=wanted.terms,
        uses=wanted.uses,
    )
    if is_path(source):
        table.name = os.fsencode(source).decode(errors="replace")
        try:
            content = Path(source).read_bytes()
        except OSError as error:
            problem = f"{table.name}: cannot open the file: {error.strerror}; check its path"
            raise refusal(Fault(wanted.field, problem)) from None
        starts = range(0, len(content), CHUNK_BYTES)
        parts: Iterable[Any] = (
            tables.ReadTablesRequest(content=content[at : at + CHUNK_BYTES]) for at in starts
        )
    elif wanted.kind in ("FACTORS", "TRANSITIONS", "CURVES"):
        parts = _rows(_frames.grid(source, wanted.field, square=wanted.kind == "FACTORS"))
    else:
        columns = _frames.columns(source, wanted.field, with_index=wanted.kind != "COUNTS")
        # Every column of a frame is a count.
        table.labels.extend(heading for heading, _ in columns if wanted.kind == "COUNTS")
        parts = _rows(columns)
    yield tables.ReadTablesRequest(table=table)
    yield from parts


def _append(whole: Message, part: Message) -> None:
    """As `MergeFrom`, but the rows of a list of named columns go on those columns."""
    for field, value in part.ListFields():
        own = getattr(whole, field.name)
        if field.name in NAMED_COLUMNS and own:
            for column, more in zip(own, value, strict=True):
                column.MergeFrom(more)
        elif field.is_repeated:
            own.extend(value)
        elif field.message_type:
            own.SetInParent()
            _append(own, value)


def _warn(text: str) -> None:
    """The warning points at the caller's own line, however deep in this package it arose."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(text, RiskWarning, stacklevel=level)


class Reader:
    """Reads the tables of one call, within its timeout."""

    def __init__(self, transport: Transport, timeout: float | None = None) -> None:
        self._transport = transport
        self._deadline = None if timeout is None else time.monotonic() + timeout

    def left(self) -> float | None:
        """The seconds that remain of the timeout."""
        return None if self._deadline is None else max(self._deadline - time.monotonic(), 0.0)

    def read(self, wanted: Sequence[Wanted], keywords: Mapping[str, Any]) -> list[tables.ReadTablesResponse]:
        """Each table whole. Notes are logged, and warnings issued."""
        if not wanted:
            return []
        requests = [tables.ReadTablesRequest(options=_options(keywords))]
        requests += [request for one in wanted for request in _requests(one)]

        def attempt(left: float | None) -> list[tables.ReadTablesResponse]:
            found = [tables.ReadTablesResponse() for _ in wanted]
            for part in self._transport.exchange(
                "TableService/ReadTables", requests, tables.ReadTablesResponse, left
            ):
                _append(found[part.table], part)
            return found

        try:
            found = self._transport.retrying(attempt, self.left())
        except InputError as error:
            if not error.faults:
                raise
            raise refusal(*(_placed(fault, wanted) for fault in error.faults)) from None
        for note in found[0].notes:
            log.info("%s", note)
        for warning in found[0].warnings:
            _warn(warning)
        return found


def _placed(fault: Fault, wanted: Sequence[Wanted]) -> Fault:
    """With the path that the table would have had in the request."""
    field = re.sub(r"^tables\[(\d+)\]", lambda place: wanted[int(place[1])].field, fault.field)
    return Fault(field, fault.description)
