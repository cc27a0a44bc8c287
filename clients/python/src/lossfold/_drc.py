"""What can be asked about a default risk charge or a change, and the requests that ask it."""

import datetime
from collections.abc import Mapping
from typing import Any, Literal, Required

import numpy as np
from numpy.typing import ArrayLike

from . import _query
from ._errors import InputError
from ._tables import Reader, Reading, Table, Wanted, is_path
from .v1 import risk_service_pb2 as risks
from .v1.drc_pb2 import DrcTerms
from .v1.explain_pb2 import ExplainSide


class _Shared(Reading, total=False):
    rules: Literal["basel", "eu"]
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
    tolerance: float | None
    time_limit: float | None
    pass_limit: int | None
    seed: int
    method: str
    cubature: str
    priority: Literal["interactive", "batch"] | None


class DrcQuery(_Shared, total=False):
    """The keywords of `Client.drc`. Each means what the flag of `lossfold drc` with its name means."""

    approach: Required[Literal["internal", "standardised", "both"]]
    contributions: bool
    group_by: str | None
    stand_alone: bool
    smoothing: float | None
    history: ArrayLike | Table
    """The charges of the weeks before this one, the oldest first, or the path of their table."""
    pmf: bool


class ExplainQuery(_Shared, total=False):
    """The keywords of `Client.explain`. Each means what the flag of `lossfold explain` with its name means."""

    measure: Literal["value-at-risk", "expected-shortfall", "tail-conditional-expectation"]
    confidence: float | None
    approach: Literal["internal", "standardised"]
    stepwise: int | None
    rho_before: float | None
    factors_before: Table | None
    ratings_before: Mapping[str, float] | Table
    as_of_before: datetime.date | None


class DrcJobSpec(DrcQuery, _query.JobKeywords, total=False):
    """A default risk charge for `Client.submit_jobs`."""

    positions: Required[Table]


class ExplainJobSpec(ExplainQuery, _query.JobKeywords, total=False):
    """An explanation for `Client.submit_jobs`."""

    before: Required[Table]
    after: Required[Table]


def _accuracy(query: Mapping[str, Any]) -> dict[str, Any]:
    same_names = ("tolerance", "pass_limit", "seed", "method", "cubature")
    return {name: query.get(name) for name in same_names} | {"time_limit_seconds": query.get("time_limit")}


def _terms(query: Mapping[str, Any]) -> DrcTerms:
    return DrcTerms(**{name: query.get(name) for name in DrcTerms.DESCRIPTOR.fields_by_name})


def drc_request(
    reader: Reader, positions: Table, query: Mapping[str, Any]
) -> risks.ComputeDefaultRiskChargeRequest:
    labels, terms = [query["group_by"]] if query.get("group_by") else [], _terms(query)
    history, as_of, of_model = query.get("history", []), query.get("as_of"), _query.model_tables(query)
    wanted = [*of_model, Wanted("DRC_BOOK", positions, "query.book", labels, as_of, terms)]
    if is_path(history):
        wanted.append(Wanted("HISTORY", history, "query.history", as_of=as_of))
    read = reader.read(wanted, query)
    same_names = ("contributions", "group_by", "stand_alone", "smoothing", "pmf")
    fields = {name: query.get(name) for name in same_names} | {
        "book": read[len(of_model)].drc_book,
        "terms": terms,
        "model": _query.model(query, read),
        **_accuracy(query),
        "history": read[-1].amounts if is_path(history) else np.ravel(history).tolist(),
    }
    return risks.ComputeDefaultRiskChargeRequest(query=fields, priority=_query.priority(query))


def explain_request(
    reader: Reader, before: Table, after: Table, query: Mapping[str, Any]
) -> risks.ExplainChangeRequest:
    def tables(name: str, book: Table, own: Mapping[str, Any]) -> list[Wanted]:
        kind = "DRC_BOOK" if "approach" in query else "BOOK"
        last = Wanted(kind, book, f"query.{name}.{kind.lower()}", (), own.get("as_of"), _terms(query))
        return [*_query.model_tables(own, f"query.{name}.model"), last]

    def side(own: Mapping[str, Any], read: list[Any]) -> ExplainSide:
        book = {"drc_book": read[-1].drc_book} if "approach" in query else {"book": read[-1].book}
        return ExplainSide(model=_query.model(own, read), **book)

    if query.get("as_of") is not None and query.get("as_of_before") is None:
        raise InputError("as_of is the day of the later book; give as_of_before too")
    given = {name: value for name, value in query.items() if value is not None}
    earlier = {
        name.removesuffix("_before"): value for name, value in given.items() if name.endswith("_before")
    }
    terms, first = _terms(query), tables("before", before, given | earlier)
    read = reader.read([*first, *tables("after", after, given)], query)
    fields = {name: query.get(name) for name in ("measure", "confidence", "stepwise")} | {
        "before": side(given | earlier, read[: len(first)]),
        "after": side(given, read[len(first) :]),
        "terms": terms if terms.ByteSize() else None,
        **_accuracy(query),
    }
    return risks.ExplainChangeRequest(query=fields, priority=_query.priority(query))
