"""What can be asked about a book, and the request that asks it."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, Required, TypedDict, cast

import numpy as np
from numpy.typing import ArrayLike

from ._errors import InputError
from ._frames import frame, library_of
from ._keywords import is_mapping
from ._live import LiveBook, reference
from ._tables import Extracts, Reader, Table, Wanted, texts
from .v1 import query_pb2, risk_service_pb2
from .v1.model_pb2 import Model
from .v1.table_service_pb2 import ReadTablesResponse


class LoanBook(Extracts, total=False):
    """The keywords of a book's model and accuracy. Each means what the flag of `lossfold risk` with its name means."""

    rho: float | None
    factors: Table | None
    repair_factors: bool
    ratings: Mapping[str, float] | Table
    copula: str
    dof: float | None
    theta: float | None
    sector_variance: float | Mapping[str, float] | None
    """In a dict, the name "" stands for all other sectors."""
    transitions: Table | None
    rescale_transitions: bool
    curves: Table | None
    fix_factor: Mapping[str, float]
    pd_scale: float | None
    lgd: float | None
    recovery: float | None
    as_of: datetime.date | None
    tolerance: float | None
    time_limit: float | None
    seed: int
    priority: Literal["interactive", "batch"] | None


class RiskQuery(LoanBook, total=False):
    """The keywords of `Client.risk`. Each means what the flag of `lossfold risk` with its name means."""

    confidence: ArrayLike
    tranche: str | Sequence[str]
    hurdle_rate: float | None
    what_if: Table | None
    contributions: bool
    group_by: str | None
    sensitivities: bool
    smoothing: float | None
    cdf_at: ArrayLike
    reverse_stress: bool
    pmf: bool
    pass_limit: int | None
    method: str
    cubature: str
    paths: float | None
    inner_paths: float | None
    validate: bool
    draws: float | None


class JobKeywords(TypedDict, total=False):
    request_id: str
    """The same id gives the same job, so that a batch can be run again after a crash."""
    annotations: Mapping[str, str]


class RiskJobSpec(RiskQuery, JobKeywords, total=False):
    """A book for `Client.submit_jobs`."""

    book: Required[Table | LiveBook]


# Their laws are their own, and not the model's.
SIMULATIONS = ("monte-carlo", "two-level", "importance")
APPROXIMATIONS = ("vasicek", "lln", "clt", "exact-lln", "exact-clt", "simulated-lln", "simulated-clt")

PRIORITIES = {
    None: risk_service_pb2.PRIORITY_UNSPECIFIED,
    "interactive": risk_service_pb2.PRIORITY_INTERACTIVE,
    "batch": risk_service_pb2.PRIORITY_BATCH,
}


def _count(value: float | None, name: str, bits: int) -> int | None:
    """It may be written as 1e6."""
    if value is not None and not (0 <= value < 2**bits and value == int(value)):
        raise InputError(f"{name} is {value!r}; give a whole number from 1 up to the limit")
    return None if value is None else int(value)


def priority(query: Mapping[str, Any]) -> risk_service_pb2.Priority:
    if query.get("priority") not in PRIORITIES:
        raise InputError(f"there is no priority {query['priority']!r}; give 'interactive' or 'batch'")
    return PRIORITIES[query.get("priority")]


def pairs(kind: str, given: Any, field: str, headings: tuple[str, str]) -> list[Wanted]:
    """A dict is read as a table of two columns."""
    if given is None:
        return []
    if is_mapping(given):
        columns = (list(given.keys()), np.array([*dict(given).values()], np.float64))
        given = frame(dict(zip(headings, columns, strict=True)), library_of(None))
    return [Wanted(kind, given, field)]


def mapping(query: Mapping[str, Any]) -> list[Wanted]:
    """It holds for the tables after it."""
    return [] if query.get("mapping") is None else [Wanted("MAPPING", query["mapping"], "mapping")]


def extracts(query: Mapping[str, Any], field: str = "query") -> list[Wanted]:
    """The tables that are joined to the positions after them."""
    names = [name for name in ("issuers", "constituents") if query.get(name) is not None]
    rates = pairs("EXCHANGE_RATES", query.get("fx"), f"{field}.exchange_rates", ("currency", "rate"))
    return [*(Wanted(name.upper(), query[name], name) for name in names), *rates]


def refuse_joins(query: Mapping[str, Any], names: Iterable[str] = ("issuers", "constituents", "fx")) -> None:
    """For a call that reads no positions, where they would do nothing."""
    if given := [name for name in names if query.get(name) is not None]:
        raise InputError(
            f"{given[0]} is joined to a table of positions, and there is none; give it to the upload"
        )


def model_tables(query: Mapping[str, Any], field: str = "query.model") -> list[Wanted]:
    """Those of the model's keywords that are tables, in the order in which they are read."""
    given = [(name, query.get(name)) for name in ("factors", "ratings", "transitions", "curves")]
    return [
        Wanted(name.upper(), table, f"{field}.{name}")
        for name, table in given
        if table is not None and not (name == "ratings" and is_mapping(table))
    ]


def model(query: Mapping[str, Any], read: Iterable[ReadTablesResponse]) -> Model:
    """`read` has the model's tables, and may have others."""
    ratings = query.get("ratings")
    pairs = ratings.items() if ratings is not None and is_mapping(ratings) else ()
    variance = query.get("sector_variance")
    variances: Any = {} if variance is None else variance if is_mapping(variance) else {"": variance}
    fixed = query.get("fix_factor")
    message = Model(
        rho=query.get("rho"),
        repair_factors=query.get("repair_factors", False),
        ratings=[{"rating": str(rating), "pd": pd} for rating, pd in pairs],
        fixed_factors=[
            {"id": name, "value": value} for name, value in (() if fixed is None else fixed.items())
        ],
        pd_scale=query.get("pd_scale"),
        copula=query.get("copula"),
        dof=query.get("dof"),
        theta=query.get("theta"),
        sector_variances=[{"id": name, "variance": value} for name, value in variances.items()],
        rescale_transitions=query.get("rescale_transitions", False),
        strict=query.get("strict", False),
    )
    for table in read:
        message.MergeFrom(table.model)
    return message


def uses(query: Mapping[str, Any]) -> list[str]:
    """What decides the further columns that are read."""
    given = {"credit-risk-plus": query.get("copula") == "credit-risk-plus", "tranche": query.get("tranche")}
    return [name for name, is_used in given.items() if is_used]


def message(reader: Reader, book: Table | LiveBook, query: RiskQuery) -> query_pb2.RiskQuery:
    """A text is the id of a stored book."""
    group_by, what_if, as_of = query.get("group_by"), query.get("what_if"), query.get("as_of")
    if isinstance(book, str) and not book.isalnum():
        raise InputError(f"{book!r} is no id of a stored book; give a file as a pathlib.Path")
    labels, wanted = [group_by] if group_by else [], [*mapping(query), *model_tables(query), *extracts(query)]
    if isinstance(book, str | LiveBook) and what_if is None:
        refuse_joins(query)
    if not isinstance(book, str | LiveBook):
        wanted.append(Wanted("BOOK", book, "query.book", labels, as_of, uses=uses(query)))
    if what_if is not None:
        wanted.append(Wanted("TRADES", what_if, "query.what_if.positions", labels, as_of, uses=uses(query)))
    read = reader.read(wanted, query)
    by_kind = {one.kind: table for one, table in zip(wanted, read, strict=True)}
    same_names = (
        "contributions",
        "smoothing",
        "reverse_stress",
        "pmf",
        "tolerance",
        "pass_limit",
        "seed",
        "method",
        "cubature",
        "validate",
        "hurdle_rate",
    )
    return query_pb2.RiskQuery(
        book=by_kind["BOOK"].book if "BOOK" in by_kind else None,
        live_book=reference(book, query) if isinstance(book, LiveBook) else None,
        book_id=book if isinstance(book, str) else None,
        model=model(query, read),
        what_if=None if what_if is None else by_kind["TRADES"].trades,
        confidences=np.ravel(query.get("confidence", [])).tolist(),
        cdf_at=np.ravel(query.get("cdf_at", [])).tolist(),
        group_by=group_by,
        tranches=texts(query.get("tranche")),
        time_limit_seconds=query.get("time_limit"),
        paths=_count(query.get("paths"), "paths", 64),
        inner_paths=_count(query.get("inner_paths"), "inner_paths", 32),
        draws=_count(query.get("draws"), "draws", 32),
        **{name: cast(Any, query.get(name)) for name in same_names},
    )
