"""What can be asked about a default risk charge or a change, and the requests that ask it."""

import datetime
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Required, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from . import _query
from ._errors import InputError
from ._keywords import check_keywords
from ._live import LiveBook, day, reference
from ._tables import Extracts, Reader, Table, Wanted, is_path
from ._transport import File
from .v1 import risk_service_pb2 as risks
from .v1.drc_pb2 import DrcStress, DrcTerms
from .v1.explain_pb2 import ExplainSide
from .v1.live_book_service_pb2 import LiveBookHeader
from .v1.table_service_pb2 import ReadTablesResponse


class _Model(Extracts, total=False):
    approach: Literal["internal", "standardised", "both"]
    rules: Literal["basel", "basel-zero-weight", "eu", "uk"]
    rule_set: File | None
    """The path of a changed copy of what `Client.rule_set` gives."""
    constant_positions: bool
    sixty_day_equities: bool
    three_month_equities: bool
    as_of: datetime.date | None
    rho: float | None
    factors: Table | None
    repair_factors: bool
    ratings: Mapping[str, float] | Table
    copula: str
    dof: float | None
    theta: float | None
    fix_factor: Mapping[str, float]
    pd_scale: float | None


class _Migration(TypedDict, total=False):
    transitions: Table | None
    rescale_transitions: bool
    curves: Table | None


class LiveBookTerms(_Model, _Migration, total=False):
    """The keywords of `Client.upload_live_book`: what queries get where they leave a keyword out."""


class _Shared(_Model, total=False):
    group_by: str | Sequence[str] | None
    tolerance: float | None
    time_limit: float | None
    pass_limit: int | None
    seed: int
    method: str
    cubature: str
    priority: Literal["interactive", "batch"] | None


class Stress(TypedDict, total=False):
    """The fields of `DrcStress` in drc.proto, such as {"pd_scale": 2, "label": "sector", "value": "Energy"}."""

    id: str
    label: str
    value: str
    pd_scale: float
    pd_shift: float
    correlation_shift: float
    recovery_shift: float
    copula: str
    dof: float
    theta: float
    constant_positions: bool


class DrcQuery(_Shared, total=False):
    """The keywords of `Client.drc`. Each means what the flag of `lossfold drc` with its name means."""

    what_if: Table | None
    limits: Mapping[str, float] | Table
    largest_size: bool
    summary: bool
    contributions: bool
    stand_alone: bool
    smoothing: float | None
    history: ArrayLike | Table
    """The charges of the weeks before this one, the oldest first, or the path of their table."""
    pmf: bool
    max_rejected: float | None
    stress: Sequence[Stress]
    supervisor_pack: bool | Stress


class ExplainQuery(_Shared, _Migration, total=False):
    """The keywords of `Client.explain`. Each means what the flag of `lossfold explain` with its name means."""

    measure: Literal["value-at-risk", "expected-shortfall", "tail-conditional-expectation"]
    confidence: float | None
    time: bool
    fx_before: Mapping[str, float] | Table
    issuers_before: Table | None
    constituents_before: Table | None
    stepwise: int | None
    max_rejected: float | None
    rho_before: float | None
    factors_before: Table | None
    ratings_before: Mapping[str, float] | Table
    as_of_before: datetime.date | None


class DrcJobSpec(DrcQuery, _query.JobKeywords, total=False):
    """A default risk charge for `Client.submit_jobs`."""

    positions: Required[Table | LiveBook]


class ExplainJobSpec(ExplainQuery, _query.JobKeywords, total=False):
    """An explanation for `Client.submit_jobs`."""

    before: Required[Table | LiveBook]
    after: Required[Table | LiveBook]


def _accuracy(query: Mapping[str, Any]) -> dict[str, Any]:
    same_names = ("tolerance", "pass_limit", "seed", "method", "cubature")
    return {name: query.get(name) for name in same_names} | {"time_limit_seconds": query.get("time_limit")}


def _terms(query: Mapping[str, Any]) -> DrcTerms:
    fields: dict[str, Any] = {name: query.get(name) for name in DrcTerms.DESCRIPTOR.fields_by_name}
    if (path := query.get("rule_set")) is not None:
        try:
            # An empty text would stand for no rule set at all.
            fields["rule_set"] = Path(path).read_text("utf-8-sig") + "\n"
        except (OSError, UnicodeError) as error:
            raise InputError(f"cannot read the rule set: {error}; give the path of a TOML file") from None
    return DrcTerms(**fields)


def _stress(given: Mapping[str, Any]) -> DrcStress:
    check_keywords(given, Stress.__annotations__)
    return DrcStress(**given)


def refuse_rates(query: Mapping[str, Any]) -> None:
    if query.get("fx") is not None or query.get("currency") is not None:
        raise InputError(
            "a fill keeps each trade's currency, and takes the rates of its book; leave out fx and currency"
        )


def _labels(query: Mapping[str, Any]) -> list[str]:
    labels = query.get("group_by") or []
    return [labels] if isinstance(labels, str) else list(labels)


def _joined(read: Sequence[ReadTablesResponse], name: str) -> list[Any]:
    return [row for table in read for row in getattr(table, name)]


def _one(read: Sequence[ReadTablesResponse], name: Any) -> Any:
    return next((getattr(table, name) for table in read if table.HasField(name)), None)


def live_book(reader: Reader, name: str, book: Table, query: Mapping[str, Any]) -> tuple[LiveBookHeader, Any]:
    """The header of an upload, and the table with its rows."""
    terms, as_of = _terms(query), query.get("as_of")
    wanted = Wanted("LIVE_BOOK", book, "query.book", (), as_of, terms)
    read = reader.read(
        [*_query.mapping(query), *_query.model_tables(query), *_query.extracts(query), wanted], query
    )
    model, stored = _query.model(query, read), terms if terms.ByteSize() else None
    header = LiveBookHeader(name=name, as_of=day(as_of), model=model, terms=stored)
    # The reader has converted any other book.
    if read[-1].HasField("drc_book"):
        header.exchange_rates.extend(_joined(read, "exchange_rates"))
        header.currency = query.get("currency") or ""
    return header, read[-1]


def drc_request(
    reader: Reader, positions: Table | LiveBook, query: Mapping[str, Any]
) -> risks.ComputeDefaultRiskChargeRequest:
    labels, terms, history, as_of = (
        _labels(query),
        _terms(query),
        query.get("history", []),
        query.get("as_of"),
    )
    stresses, sizes = [_stress(own) for own in query.get("stress", [])], query.get("supervisor_pack", False)
    pack = None if sizes is False or sizes is None else _stress({} if sizes is True else sizes)
    aims = [own.label for own in (*stresses, pack) if own is not None and own.label]
    wanted = [*_query.mapping(query), *_query.model_tables(query), *_query.extracts(query)]
    if not isinstance(positions, LiveBook):
        wanted.append(
            Wanted("DRC_BOOK", positions, "query.book", [*dict.fromkeys(labels + aims)], as_of, terms)
        )
    elif query.get("what_if") is None:
        _query.refuse_joins(query, ("issuers", "constituents"))
    if query.get("what_if") is not None:
        wanted.append(Wanted("DRC_TRADES", query["what_if"], "query.what_if.positions", labels, as_of, terms))
    if is_path(history):
        wanted.append(Wanted("HISTORY", history, "query.history", as_of=as_of))
    read = reader.read(
        [*wanted, *_query.pairs("LIMITS", query.get("limits"), "query.limits", ("group", "limit"))], query
    )
    same_names = (
        "contributions",
        "stand_alone",
        "smoothing",
        "pmf",
        "largest_size",
        "summary",
        "currency",
        "max_rejected",
    )
    fields = {name: query.get(name) for name in same_names} | {
        "book": _one(read, "drc_book"),
        "live_book": reference(positions, query) if isinstance(positions, LiveBook) else None,
        "what_if": _one(read, "drc_trades"),
        "limits": _joined(read, "limits"),
        "exchange_rates": _joined(read, "exchange_rates"),
        "group_by": labels[0] if labels else None,
        "subgroup_by": labels[1:],
        "terms": terms,
        "as_of": day(as_of),
        "stresses": stresses,
        "supervisor_pack": pack,
        "model": _query.model(query, read),
        **_accuracy(query),
        "history": _joined(read, "amounts") if is_path(history) else np.ravel(history).tolist(),
    }
    return risks.ComputeDefaultRiskChargeRequest(query=fields, priority=_query.priority(query))


def explain_request(
    reader: Reader, before: Table | LiveBook, after: Table | LiveBook, query: Mapping[str, Any]
) -> risks.ExplainChangeRequest:
    def tables(name: str, book: Table | LiveBook, own: Mapping[str, Any]) -> list[Wanted]:
        kind, field = "DRC_BOOK" if "approach" in query else "BOOK", f"query.{name}"
        wanted = [*_query.model_tables(own, f"{field}.model"), *_query.extracts(own, field)]
        if isinstance(book, LiveBook):
            _query.refuse_joins(own, ("issuers", "constituents"))
            return wanted
        return [*wanted, Wanted(kind, book, f"{field}.{kind.lower()}", labels, own.get("as_of"), terms)]

    def side(book: Table | LiveBook, own: Mapping[str, Any], read: list[Any]) -> ExplainSide:
        return ExplainSide(
            book=_one(read, "book"),
            drc_book=_one(read, "drc_book"),
            live_book=reference(book, own) if isinstance(book, LiveBook) else None,
            model=_query.model(own, read),
            # Any other book has been converted as it was read.
            exchange_rates=_joined(read, "exchange_rates") if _one(read, "book") is None else [],
        )

    given = {name: value for name, value in query.items() if value is not None}
    if "as_of" in given and "as_of_before" not in given and not isinstance(before, LiveBook):
        raise InputError("as_of is the day of the later book; give as_of_before too")
    earlier = {name: value for name, value in given.items() if name != "as_of"} | {
        name.removesuffix("_before"): value for name, value in given.items() if name.endswith("_before")
    }
    terms, labels = _terms(query), _labels(query)
    first = [*_query.mapping(query), *tables("before", before, earlier)]
    read = reader.read([*first, *tables("after", after, given)], query)
    names = ("measure", "confidence", "stepwise", "currency", "max_rejected")
    fields = {name: query.get(name) for name in names} | {
        "before": side(before, earlier, read[: len(first)]),
        "after": side(after, given, read[len(first) :]),
        "terms": terms if terms.ByteSize() else None,
        "group_by": labels,
        "days": _days(given) if query.get("time") else None,
        **_accuracy(query),
    }
    return risks.ExplainChangeRequest(query=fields, priority=_query.priority(query))


def _days(given: Mapping[str, Any]) -> int:
    if not ("as_of" in given and "as_of_before" in given and given["as_of_before"] <= given["as_of"]):
        raise InputError(
            "time needs the days of both books; give as_of_before, and an as_of that is not earlier"
        )
    return int((given["as_of"] - given["as_of_before"]).days)
