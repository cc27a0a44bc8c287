"""A factor model that is estimated from returns: the request, and the answer as frames."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from . import _query
from ._charge import _first, _optional, _table, _warn
from ._frames import Library, frame
from ._tables import Reader, Reading, Table, Wanted
from .v1 import factors_pb2
from .v1 import risk_service_pb2 as risks
from .v1.book_pb2 import LabelColumn
from .v1.result_pb2 import RiskEvent


class FactorsQuery(Reading, total=False):
    """The keywords of `Client.factors`. Each means what the flag of `lossfold factors` with its name means."""

    series: Literal["returns", "prices", "spreads"]
    every: int
    time_limit: float | None
    mapping: Table | None
    priority: Literal["interactive", "batch"] | None


class FactorsResult:
    """A factor model, and how well it fits."""

    def __init__(self, events: Sequence[RiskEvent], issuers: Sequence[LabelColumn], library: Library) -> None:
        self.message: factors_pb2.FactorsResult = _first(events, "factors")
        """The `lossfold.v1.FactorsResult` itself."""
        for event in [event for event in events if event.HasField("factors")][1:]:
            self.message.MergeFrom(event.factors)
        self._issuers, self._library = issuers, library
        self.pair_difference = _optional(self.message, "pair_difference")
        self.converged: bool = self.message.converged
        _warn(self.message.warnings)

    def __repr__(self) -> str:
        return f"<FactorsResult: {len(self.message.obligors)} obligors on {len(self.message.matrix.names)} factors>"

    @property
    def loadings(self) -> Any:
        """The issuers with each beta_<kind> added, for the keyword `issuers`."""
        obligors = self.message.obligors
        columns: dict[str, Any] = {"obligor": [own.id for own in obligors]}
        for column in self._issuers:
            if column.name not in ("obligor", "rho") and not column.name.startswith(("factor_", "beta_")):
                columns[column.name] = list(column.values)
        for place, kind in enumerate(self.message.kinds):
            columns[f"factor_{kind}"] = [own.factors[place] for own in obligors]
            columns[f"beta_{kind}"] = np.array([own.betas[place] for own in obligors])
        return frame(columns, self._library)

    @property
    def matrix(self) -> Any:
        """The factors' correlations, for the keyword `factors`."""
        names = list(self.message.matrix.names)
        values = np.reshape(np.array(self.message.matrix.values), (len(names), len(names)))
        return frame({"": names} | dict(zip(names, values, strict=True)), self._library)

    @property
    def pairs(self) -> Any:
        """The model's correlations between obligors beside the observed ones."""
        return _table(self.message.pairs, factors_pb2.PairCorrelation, self._library)

    @property
    def factor_pairs(self) -> Any:
        """The same as means over the obligors of two factors."""
        return _table(self.message.factor_pairs, factors_pb2.PairCorrelation, self._library)


def request(
    reader: Reader, history: Table, issuers: Table, query: Mapping[str, Any]
) -> tuple[risks.EstimateFactorsRequest, Sequence[LabelColumn]]:
    """With all the issuers' columns."""
    wanted = [
        Wanted("FACTOR_ISSUERS", issuers, "query.issuers"),
        Wanted("MARKET_HISTORY", history, "query.history"),
    ]
    *_, named, market = reader.read([*_query.mapping(query), *wanted], query)
    fields = factors_pb2.FactorsQuery(
        history=market.market_history,
        issuers=[own for own in named.issuers if own.name == "obligor" or own.name.startswith("factor_")],
        series=query.get("series"),
        every=query.get("every"),
        time_limit_seconds=query.get("time_limit"),
    )
    return risks.EstimateFactorsRequest(query=fields, priority=_query.priority(query)), named.issuers
