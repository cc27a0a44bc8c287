"""A default risk charge, and the explanation of a change, as values and frames."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from google.protobuf.descriptor import FieldDescriptor

from ._errors import Error, RiskWarning
from ._frames import Library, frame
from ._result import _column, _measures
from .v1 import drc_pb2, explain_pb2, result_pb2
from .v1.result_pb2 import PmfChunk, RiskEvent


def _table(rows: Sequence[Any], kind: Any, library: Library) -> Any:
    """A column for each field of the message type `kind`. A list of words becomes one text."""
    return frame(_columns(rows, kind), library)


def _columns(rows: Sequence[Any], kind: Any) -> dict[str, Any]:
    def column(field: FieldDescriptor) -> Any:
        if field.type == FieldDescriptor.TYPE_BOOL and not field.has_presence:
            return np.array([getattr(row, field.name) for row in rows], bool)
        if field.type != FieldDescriptor.TYPE_STRING:
            return _column(rows, field.name)
        cells = (getattr(row, field.name) for row in rows)
        return [cell if isinstance(cell, str) else " ".join(cell) for cell in cells]

    return {field.name: column(field) for field in kind.DESCRIPTOR.fields if not field.message_type}


def _optional(message: Any, name: str) -> float | None:
    return float(getattr(message, name)) if message.HasField(name) else None


def _first(events: Sequence[RiskEvent], kind: str) -> Any:
    for event in events:
        if event.WhichOneof("kind") == kind:
            return getattr(event, kind)
    raise Error("the server ended the stream without a result", "INTERNAL")


def _warn(texts: Iterable[str]) -> None:
    for text in dict.fromkeys(texts):
        warnings.warn(text, RiskWarning, stacklevel=4)


class DrcResult:
    """A default risk charge. The frames have the fields of their messages in drc.proto as columns."""

    def __init__(self, message: result_pb2.DrcResult, pmf: PmfChunk, library: Library) -> None:
        self.message = message
        """The `lossfold.v1.DrcResult` itself, with the plan and the audit record."""
        self._pmf, self._library = pmf, library
        self.charge: float = message.charge
        self.charge_error = _optional(message, "charge_error")
        self.change, self.change_error = _optional(message, "change"), _optional(message, "change_error")
        self.largest_size = _optional(message, "largest_size")
        self.breached = any(use.breached for use in (*message.limits, *message.standardised.limits))
        """Whether either approach breaches a limit."""
        self.capital: float | None = message.capital.amount if message.HasField("capital") else None
        self.rejected_positions: int = message.rejected_positions
        self.rejected_gross_amount: float = message.rejected_gross_amount
        self.converged: bool = message.converged
        self.standardised = (
            DrcResult(message.standardised, PmfChunk(), library) if message.HasField("standardised") else None
        )
        """With the approach "both", the standardised charge. This one is then the internal model's."""

    def __repr__(self) -> str:
        return f"<DrcResult {self.message.approach}: {self.charge:,.6g}{'' if self.converged else '; tolerance not met'}>"

    @property
    def classes(self) -> Any:
        return _table(self.message.classes, drc_pb2.DrcClass, self._library)

    @property
    def rejects(self) -> Any:
        """With `max_rejected`, the positions that were set aside. Their rows count from 1."""
        return _table(self.message.rejects, drc_pb2.DrcReject, self._library)

    @property
    def stresses(self) -> Any:
        return _table(self.message.stresses, drc_pb2.DrcStressedCharge, self._library)

    @property
    def jumps(self) -> Any:
        """With `supervisor_pack`, the jumps to default by rating, bucket and factor."""
        return _table(self.message.jumps, drc_pb2.DrcJumps, self._library)

    @property
    def buckets(self) -> Any:
        return _table(self.message.buckets, drc_pb2.DrcBucket, self._library)

    @property
    def groups(self) -> Any:
        return _table(self.message.groups, drc_pb2.DrcGroup, self._library)

    @property
    def limits(self) -> Any:
        return _table(self.message.limits, drc_pb2.DrcLimitUse, self._library)

    @property
    def candidates(self) -> Any:
        """Their groups and limits are in `message`."""
        return _table(self.message.candidates, drc_pb2.DrcCandidate, self._library)

    @property
    def obligors(self) -> Any:
        return _table(self.message.obligors, drc_pb2.DrcObligor, self._library)

    @property
    def positions(self) -> Any:
        """Each level of `group_by` has a column group_<label>."""
        rows, columns = self.message.positions, _columns(self.message.positions, drc_pb2.DrcPosition)
        del columns["groups"]
        for level, label in enumerate(self.message.group_by):
            columns[f"group_{label}"] = [row.groups[level] for row in rows]
        return frame(columns, self._library)

    @property
    def adjustments(self) -> Any:
        """Every floor and default that was applied."""
        return _table(self.message.adjustments, drc_pb2.DrcAdjustment, self._library)

    @property
    def measures(self) -> Any:
        """The internal model's VaR and expected shortfall."""
        return frame(_measures(self.message.measures), self._library)

    @property
    def pmf(self) -> Any:
        """With `pmf`, the internal model's whole distribution."""
        names = ("loss", "probability", "cumulative")
        return frame({name: np.array(getattr(self._pmf, name), np.float64) for name in names}, self._library)


class ExplainResult:
    """Why a figure moved: `after` - `before` is the sum of the changes' totals and the other parts."""

    def __init__(self, message: result_pb2.ExplainResult, library: Library) -> None:
        self.message = message
        """The `lossfold.v1.ExplainResult` itself."""
        self._library = library
        self.before: float = message.before
        self.after: float = message.after
        self.model: float = message.model
        self.remainder: float = message.remainder
        self.time: float = message.time
        self.exchange_rates: float = message.exchange_rates
        self.converged: bool = message.converged
        self.standardised = (
            ExplainResult(message.standardised, library) if message.HasField("standardised") else None
        )
        """With the approach "both", why the standardised charge moved."""

    def __repr__(self) -> str:
        return f"<ExplainResult of {self.message.measure} from {self.before:,.6g} to {self.after:,.6g}>"

    @property
    def changes(self) -> Any:
        """One row per name that changed, the largest first. It does not depend on an order."""
        return _table(self.message.changes, explain_pb2.NameChange, self._library)

    @property
    def groups(self) -> Any:
        """One row per group, each before those within it."""
        groups = self.message.groups
        causes = ("pd", "loss", "cross", "opened", "closed", "correlation")
        parts = {name: _column([group.parts for group in groups], name) for name in causes}
        return frame(_columns(groups, explain_pb2.GroupChange) | parts, self._library)

    @property
    def forward(self) -> Any:
        """One row per step from the earlier book to the later."""
        return _table(self.message.forward.steps, explain_pb2.NameChange, self._library)

    @property
    def backward(self) -> Any:
        return _table(self.message.backward.steps, explain_pb2.NameChange, self._library)


def charge(events: Sequence[RiskEvent], library: Library) -> DrcResult:
    result, pmf = _first(events, "drc"), PmfChunk()
    for event in events:
        chunk = event.drc_details
        own = result.standardised if chunk.standardised else result
        for name in ("groups", "obligors", "positions", "candidates", "rejects", "jumps"):
            getattr(own, name).extend(getattr(chunk, name))
        if chunk.contributions:
            own.measures[0].contributions.extend(chunk.contributions)
        pmf.MergeFrom(event.pmf)
    _warn([*result.warnings, *result.standardised.warnings])
    return DrcResult(result, pmf, library)


def explanation(events: Sequence[RiskEvent], library: Library) -> ExplainResult:
    result = _first(events, "explanation")
    for chunk in (event.changes for event in events if event.HasField("changes")):
        own = result.standardised if chunk.standardised else result
        own.changes.extend(chunk.changes)
        own.groups.extend(chunk.groups)
    _warn([*result.warnings, *result.standardised.warnings])
    return ExplainResult(result, library)
