"""Models of compound losses: their requests, and their answers as frames."""

import json
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Required, TypedDict, cast

import numpy as np
from numpy.typing import ArrayLike

from . import _query
from ._errors import Error, RiskWarning
from ._frames import Library, frame
from ._keywords import check_keywords
from ._result import MEASURES, _column
from ._tables import Reader, Table, texts
from .v1 import aggregate_pb2
from .v1.aggregate_pb2 import AggregateCredit, AggregateData
from .v1.result_pb2 import PmfChunk, RiskEvent
from .v1.risk_service_pb2 import ComputeAggregateRequest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOMENTS = ("mean", "mean_error", "standard_deviation", "standard_deviation_error")


class AggregateQuery(TypedDict, total=False):
    """The keywords of `Client.aggregate`. Most mean what the flag of `lossfold aggregate` with that name means."""

    observe: Mapping[str, float | str] | Sequence[str]
    """Such as {"total": 70, "regime": "calm"}, or ["total>100"]."""
    data: Mapping[str, ArrayLike]
    """The values behind each `data(NAME)`."""
    credit: Mapping[str, Mapping[str, Any]]
    """For each `credit(NAME)`, a "book" with the keywords of `Client.risk` that give its model."""
    node: Sequence[str]
    confidence: ArrayLike
    pmf: bool
    tolerance: float | None
    time_limit: float | None
    pass_limit: int | None
    method: str
    priority: Literal["interactive", "batch"] | None


class AggregateJobSpec(AggregateQuery, _query.JobKeywords, total=False):
    """A model for `Client.submit_jobs`."""

    model: Required[str | Mapping[str, str | float]]


def _book(reader: Reader, name: str, keywords: Mapping[str, Any]) -> AggregateCredit:
    check_keywords(keywords, {"book": Table, **_query.RiskQuery.__annotations__})
    if "book" not in keywords:
        raise TypeError(f"the credit {name!r} has no 'book'; give a frame under that key")
    return AggregateCredit(
        id=name, query=_query.message(reader, keywords["book"], cast(_query.RiskQuery, keywords))
    )


def request(
    reader: Reader, model: str | Mapping[str, str | float], keywords: AggregateQuery
) -> ComputeAggregateRequest:
    if not isinstance(model, str):
        # A JSON string is a TOML string too, as long as no character is escaped as a surrogate pair.
        pairs = ([json.dumps(str(text), ensure_ascii=False) for text in pair] for pair in model.items())
        model = "[nodes]\n" + "".join(f"{name} = {expression}\n" for name, expression in pairs)
    observe = keywords.get("observe", [])
    if isinstance(observe, Mapping):
        observe = [f"{node}={value}" for node, value in observe.items()]
    query = aggregate_pb2.AggregateQuery(
        model=model,
        data=[
            AggregateData(id=name, values=np.ravel(np.asarray(values, np.float64)).tolist())
            for name, values in keywords.get("data", {}).items()
        ],
        credit=[_book(reader, name, book) for name, book in keywords.get("credit", {}).items()],
        observations=texts(observe),
        nodes=texts(keywords.get("node", [])),
        confidences=np.ravel(keywords.get("confidence", [])).tolist(),
        time_limit_seconds=keywords.get("time_limit"),
        **{name: cast(Any, keywords.get(name)) for name in ("pmf", "tolerance", "pass_limit", "method")},
    )
    return ComputeAggregateRequest(
        query=query, priority=_query.priority({"priority": keywords.get("priority")})
    )


class AggregateResult:
    """The law of each node of a model. An infinite figure is inf, and an error that is not known is missing."""

    def __init__(self, events: Sequence[RiskEvent], library: Library) -> None:
        found = [event.aggregate for event in events if event.HasField("aggregate")]
        if not found:
            raise Error("the server ended the stream without a result", "INTERNAL")
        self.message = found[0]
        """The `lossfold.v1.AggregateResult` itself, with the audit record."""
        self.converged: bool = self.message.converged
        self.main_node: str = self.message.main_node
        """The last node that none of the others depends on."""
        self._library, self._pmf = library, PmfChunk()
        for event in events:
            self._pmf.MergeFrom(event.pmf)
        for warning in self.message.warnings:
            warnings.warn(warning, RiskWarning, stacklevel=3)

    def __repr__(self) -> str:
        shortfall = "" if self.converged else "; tolerance not met"
        return f"<AggregateResult of {len(self.message.nodes)} nodes{shortfall}>"

    @property
    def nodes(self) -> Any:
        """One row per node with numbers: its mean and deviation with their errors, and its method."""
        nodes = [node for node in self.message.nodes if not node.states]
        figures = {name: _column(nodes, name) for name in MOMENTS}
        methods = [node.method for node in nodes]
        return frame({"node": [node.id for node in nodes], **figures, "method": methods}, self._library)

    @property
    def measures(self) -> Any:
        """One row per node and confidence."""
        rows = [(node.id, at) for node in self.message.nodes for at in node.measures]
        figures = {name: _column((row[1] for row in rows), name) for name in ("confidence", *MEASURES)}
        return frame({"node": [row[0] for row in rows], **figures}, self._library)

    @property
    def states(self) -> Any:
        """One row per node and state."""
        rows = [(node.id, state) for node in self.message.nodes for state in node.states]
        names = {"node": [row[0] for row in rows], "state": [row[1].id for row in rows]}
        figures = {
            name: _column((row[1] for row in rows), name) for name in ("probability", "probability_error")
        }
        return frame({**names, **figures}, self._library)

    @property
    def pmf(self) -> Any:
        """With `pmf`, the distribution of the main node."""
        names = ("loss", "probability", "cumulative")
        return frame({name: np.array(getattr(self._pmf, name), np.float64) for name in names}, self._library)

    def plot(self) -> "Figure":
        """Draws the distribution of the main node, and its tail. It needs Matplotlib and `pmf`."""
        from ._plot import draw

        if not self._pmf.loss:
            raise Error("there is no distribution to draw; ask with pmf=True", "FAILED_PRECONDITION")
        node = next(node for node in self.message.nodes if node.id == self.main_node)
        return draw(np.array(self._pmf.loss), np.array(self._pmf.probability), node.measures)
