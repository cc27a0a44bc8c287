"""The questions of a portfolio manager, and their answers: capital, the best sizes and the prices of tranches."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Required, TypedDict

from . import _query
from ._charge import _first, _optional, _table, _warn
from ._errors import Error
from ._frames import Library, frame
from ._keywords import check_keywords
from ._notebook import rounded, table
from ._query import LoanBook
from ._result import _column, tranche_columns
from ._tables import Reader, Table, Wanted, is_path, texts
from ._transport import File
from .v1 import capital_pb2, result_pb2
from .v1 import risk_service_pb2 as risks
from .v1.result_pb2 import RiskEvent


class Scenario(TypedDict, total=False):
    """What a scenario changes in the model."""

    pd_scale: float
    rho: float
    copula: str
    dof: float
    theta: float
    sector_variance: float | Mapping[str, float]
    fix_factor: Mapping[str, float]


class CapitalQuery(LoanBook, total=False):
    """The keywords of `Client.capital`. Each means what the flag of `lossfold capital` with its name means."""

    confidence: float | None
    xi: float | None
    group_by: str | Sequence[str]
    scenarios: Mapping[str, Scenario]
    """By name, such as {"Downturn": {"pd_scale": 2}}."""


class OptimiseQuery(LoanBook, total=False):
    """The keywords of `Client.optimise`. Each means what the flag of `lossfold optimise` with its name means."""

    confidence: float | None
    budget: float | None
    frontier: int


class TrancheQuery(LoanBook, total=False):
    """The keywords of `Client.tranche`. Each means what the flag of `lossfold tranche` with its name means."""

    tranche: Required[str | Sequence[str]]
    years: Required[float]
    rate: Required[float]
    quotes: Sequence[float | tuple[float, float]]
    """For each tranche a spread, or a spread and an upfront, as fractions."""


def _shared(
    reader: Reader,
    query: Mapping[str, Any],
    uses: Sequence[str],
    book: Table,
    candidates: Table | None = None,
) -> dict[str, Any]:
    """The fields that all three queries have, and the candidates."""
    labels, as_of, uses = (
        texts(query.get("group_by")),
        query.get("as_of"),
        [*uses, *_query.uses(query)],
    )
    wanted = [*_query.mapping(query), *_query.model_tables(query), *_query.extracts(query)]
    wanted.append(Wanted("BOOK", book, "query.book", labels, as_of, uses=uses))
    if candidates is not None:
        wanted.append(Wanted("TRADES", candidates, "query.candidates.positions", (), as_of, uses=uses))
    read = reader.read(wanted, query)
    tables = (
        {"book": read[-1].book}
        if candidates is None
        else {"book": read[-2].book, "candidates": read[-1].trades}
    )
    accuracy = {"tolerance": query.get("tolerance"), "time_limit_seconds": query.get("time_limit")}
    return tables | accuracy | {"model": _query.model(query, read), "seed": query.get("seed")}


def capital_request(reader: Reader, book: Table, query: CapitalQuery) -> risks.ComputeCapitalRequest:
    scenarios = query.get("scenarios", {})
    for scenario in scenarios.values():
        check_keywords(scenario, Scenario.__annotations__)
    uses = ["capital", *(use for scenario in scenarios.values() for use in _query.uses(scenario))]
    message = capital_pb2.CapitalQuery(
        **_shared(reader, query, uses, book),
        confidence=query.get("confidence"),
        xi=query.get("xi"),
        group_by=texts(query.get("group_by")),
        scenarios=[{"id": name, "model": _query.model(own, [])} for name, own in scenarios.items()],
    )
    return risks.ComputeCapitalRequest(query=message, priority=_query.priority(query))


def report_of(book: Table, query: CapitalQuery) -> capital_pb2.CapitalReport:
    """What a report says of the call."""
    named: dict[str, Any] = {"book": book, **query}
    shown = {name: value for name, value in named.items() if is_path(value) or isinstance(value, int | float)}
    day = query.get("as_of")
    return capital_pb2.CapitalReport(
        as_of=None if day is None else day.isoformat(),
        currency=query.get("currency"),
        inputs=[{"name": name, "value": str(value)} for name, value in shown.items()],
    )


def optimise_request(
    reader: Reader, book: Table, candidates: Table, query: OptimiseQuery
) -> risks.OptimiseSizesRequest:
    message = capital_pb2.OptimiseQuery(
        **_shared(reader, query, ["optimise"], book, candidates),
        confidence=query.get("confidence"),
        budget=query.get("budget"),
        frontier=query.get("frontier"),
    )
    return risks.OptimiseSizesRequest(query=message, priority=_query.priority(query))


def tranche_request(reader: Reader, book: Table, query: TrancheQuery) -> risks.PriceTranchesRequest:
    if missing := sorted(TrancheQuery.__required_keys__ - set(query)):
        raise TypeError(f"the keyword {missing[0]!r} is missing; give tranche, years and rate")
    quotes = [own if isinstance(own, Sequence) else (own, 0.0) for own in query.get("quotes", ())]
    message = capital_pb2.TrancheQuery(
        **_shared(reader, query, [], book),
        tranches=texts(query["tranche"]),
        years=query["years"],
        rate=query["rate"],
        quotes=[{"spread": spread, "upfront": upfront} for spread, upfront in quotes],
    )
    return risks.PriceTranchesRequest(query=message, priority=_query.priority(query))


def _whole(events: Sequence[RiskEvent], kind: str) -> Any:
    """Each later event of that kind holds further entries of its lists."""
    message = _first(events, kind)
    for event in [event for event in events if event.HasField(kind)][1:]:
        message.MergeFrom(getattr(event, kind))
    _warn(message.warnings)
    return message


def _figure(message: Any, name: str) -> str:
    value, error = (_column([message], name + end)[0] for end in ("", "_error"))
    return rounded(value, error)


class CapitalResult:
    """The capital of a loan book. A figure of the model is None, or missing in a frame, if no model was given."""

    def __init__(
        self,
        events: Sequence[RiskEvent],
        library: Library,
        report: Callable[[str], Sequence[RiskEvent]] | None,
    ) -> None:
        self.message: result_pb2.CapitalResult = _whole(events, "capital")
        """The `lossfold.v1.CapitalResult` itself."""
        self._library, self._report, self._page = library, report, _page_in(events)
        self.exposure: float = self.message.total.exposure
        self.expected_loss: float = self.message.total.expected_loss
        self.irb_capital: float = self.message.irb.capital
        self.risk_weighted_assets: float = self.message.irb.risk_weighted_assets
        self.granularity_adjustment: float = self.message.granularity_adjustment
        self.economic_capital = _optional(self.message.total, "economic_capital")
        self.economic_capital_error = _optional(self.message.total, "economic_capital_error")
        self.converged: bool = self.message.converged

    def __repr__(self) -> str:
        of_model = "" if self.economic_capital is None else f", economic {self.economic_capital:,.6g}"
        return f"<CapitalResult IRB {self.irb_capital:,.6g}{of_model}>"

    def _repr_html_(self) -> str:
        rows = [
            ("Exposure", rounded(self.exposure)),
            ("Expected loss", rounded(self.expected_loss)),
            ("IRB capital", rounded(self.irb_capital)),
            ("Granularity adjustment", rounded(self.granularity_adjustment)),
            ("Economic capital", _figure(self.message.total, "economic_capital")),
            ("Return on capital", _figure(self.message.total, "return_on_capital")),
        ]
        return table(["", "Amount"], (row for row in rows if row[1]), self.converged)

    @property
    def positions(self) -> Any:
        """One row per position: its exposure, expected loss, capital, share of the deviation and return."""
        return _table(self.message.positions, capital_pb2.CapitalShare, self._library)

    @property
    def obligors(self) -> Any:
        """The same for each obligor, if the book names any."""
        return _table(self.message.obligors, capital_pb2.CapitalShare, self._library)

    @property
    def groups(self) -> Any:
        """The same for each value of each label of `group_by`."""
        return _table(self.message.groups, capital_pb2.CapitalShare, self._library)

    @property
    def bridge(self) -> Any:
        """The steps from IRB capital to economic capital."""
        return _table(self.message.bridge, capital_pb2.BridgeStep, self._library)

    @property
    def concentration(self) -> Any:
        """One row for the obligors, whose id is empty, and one for each label of `group_by`."""
        rows = [self.message.concentration, *self.message.group_concentrations]
        names = ("count", "herfindahl", "gini", "largest_share", "largest_ten_share")
        return frame(
            {"id": [row.id for row in rows]} | {name: _column(rows, name) for name in names}, self._library
        )

    @property
    def scenarios(self) -> Any:
        """One row per scenario."""
        rows = self.message.scenarios
        columns: dict[str, Any] = {"id": [row.id for row in rows]}
        columns |= {name: _column(rows, name) for name in ("expected_loss", "irb_capital")}
        names = ("economic_capital", "economic_capital_error")
        return frame(
            columns | {name: _column((row.measures for row in rows), name) for name in names}, self._library
        )

    def write_report(self, path: File, title: str = "") -> None:
        """Writes the report for a committee, as one page of HTML. The server computes the book again for it."""
        page = self._page if self._report is None else _page_in(self._report(title))
        if page is None:
            raise Error("the job has no report; ask with Client.capital", "FAILED_PRECONDITION")
        Path(path).write_text(page, encoding="utf-8")


def _page_in(events: Sequence[RiskEvent]) -> str | None:
    return next((event.report for event in events if event.HasField("report")), None)


class OptimiseResult:
    """The best sizes that were found. No others within the budget have an ES below `after` less `optimality_gap`."""

    def __init__(self, events: Sequence[RiskEvent], library: Library) -> None:
        self.message: result_pb2.OptimiseResult = _whole(events, "optimum")
        """The `lossfold.v1.OptimiseResult` itself, with the errors."""
        self._library = library
        self.before: float = self.message.before
        self.after: float = self.message.after
        self.optimality_gap = _optional(self.message, "optimality_gap")
        self.cost: float = self.message.cost
        self.converged: bool = self.message.converged

    def __repr__(self) -> str:
        return (
            f"<OptimiseResult ES from {self.before:,.6g} to {self.after:,.6g} at a cost of {self.cost:,.6g}>"
        )

    def _repr_html_(self) -> str:
        row = [_figure(self.message, "before"), _figure(self.message, "after"), rounded(self.cost)]
        return table(["ES before", "ES after", "Cost"], [row], self.converged)

    @property
    def sizes(self) -> Any:
        """One row per candidate."""
        return _table(self.message.sizes, capital_pb2.CandidateSize, self._library)

    @property
    def frontier(self) -> Any:
        """With `frontier`, one row per budget."""
        return _table(self.message.frontier, capital_pb2.FrontierPoint, self._library)


class TrancheResult:
    """The prices of tranches."""

    def __init__(self, events: Sequence[RiskEvent], library: Library) -> None:
        self.message: result_pb2.TrancheResult = _whole(events, "tranches")
        """The `lossfold.v1.TrancheResult` itself."""
        self._library = library
        self.spread = _column(self.message.tranches, "spread")
        self.base_correlation = _column(self.message.tranches, "base_correlation")
        self.converged: bool = self.message.converged

    def __repr__(self) -> str:
        spreads = ", ".join(f"{own.id} {1e4 * own.spread:,.1f} bp" for own in self.message.tranches)
        return f"<TrancheResult {spreads}>"

    def _repr_html_(self) -> str:
        names = ("expected_loss", "hit_probability", "spread", "base_correlation")
        rows = ([own.id, *(_figure(own, name) for name in names)] for own in self.message.tranches)
        return table(
            ["", "Expected loss", "Chance of a hit", "Spread", "Base correlation"], rows, self.converged
        )

    @property
    def tranches(self) -> Any:
        """One row per tranche, with each figure's error."""
        columns = tranche_columns(self.message.tranches, ("spread", "base_correlation"))
        return frame(columns | {"annuity": _column(self.message.tranches, "annuity")}, self._library)
