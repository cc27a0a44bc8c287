"""Live books: how one is named, and the requests that upload and fill it."""

import datetime
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from . import _books
from .v1 import live_book_service_pb2 as live
from .v1.book_pb2 import LiveBookRef


@dataclass(frozen=True)
class LiveBook:
    """Stands for a live book in place of a frame. The defaults are your own book, and its latest version."""

    name: str
    version: int | None = None
    owner: str | None = None


def day(as_of: datetime.date | None) -> str | None:
    return None if as_of is None else datetime.date.isoformat(as_of)


def reference(book: LiveBook, query: Mapping[str, Any]) -> LiveBookRef:
    return LiveBookRef(name=book.name, version=book.version, owner=book.owner, as_of=day(query.get("as_of")))


def upload_requests(header: live.LiveBookHeader, table: Any) -> Iterator[live.UploadLiveBookRequest]:
    field, book = ("drc_rows", table.drc_book) if table.HasField("drc_book") else ("rows", table.book)
    yield live.UploadLiveBookRequest(header=header)
    for chunk in _books.chunks(book):
        yield live.UploadLiveBookRequest(**{field: chunk})
    yield live.UploadLiveBookRequest(row_count=_books.row_count(book))
