"""An answer as arrays and frames."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _notebook
from ._errors import Error, RiskWarning
from ._frames import Array, Library, frame
from .v1 import result_pb2
from .v1.result_pb2 import Measures, PmfChunk, RiskEvent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PAIR = ("value_at_risk", "expected_shortfall")
MEASURES = tuple(f"{name}{end}" for name in (*PAIR, "tail_conditional_expectation") for end in ("", "_error"))


def assemble(events: Iterable[RiskEvent]) -> tuple[result_pb2.RiskResult, PmfChunk]:
    result, pmf = None, PmfChunk()
    for event in events:
        match event.WhichOneof("kind"):
            case "result":
                result = event.result
            case "details" if result is not None and event.details.tranche_shares:
                result.tranches[event.details.tranche_index].shares.extend(event.details.tranche_shares)
            case "details" if result is not None:
                measures = result.measures[event.details.measures_index]
                measures.contributions.extend(event.details.contributions)
                measures.sensitivities.extend(event.details.sensitivities)
            case "candidates" if result is not None:
                result.candidates.extend(event.candidates.candidates)
            case "draws" if result is not None:
                result.draws.extend(event.draws.losses)
            case "pmf":
                pmf.MergeFrom(event.pmf)
    if result is None:
        raise Error("the server ended the stream without a result", "INTERNAL")
    return result, pmf


def _column(messages: Iterable[Any], name: str) -> Array:
    """NaN where the field is absent."""

    def value(message: Any) -> float:
        absent = message.DESCRIPTOR.fields_by_name[name].has_presence and not message.HasField(name)
        return np.nan if absent else float(getattr(message, name))

    return np.array([value(message) for message in messages], np.float64)


def _measures(all_measures: Sequence[Measures]) -> dict[str, Any]:
    columns = {name: _column(all_measures, name) for name in ("confidence", *MEASURES)}
    if any(measures.HasField("smoothed_value_at_risk") for measures in all_measures):
        columns["smoothed_value_at_risk"] = _column(all_measures, "smoothed_value_at_risk")
    if any(measures.HasField("hurdle_spread") for measures in all_measures):
        columns |= {name: _column(all_measures, name) for name in ("hurdle_spread", "hurdle_spread_error")}
    for field in ("change", "change_error"):
        if any(measures.HasField(field) for measures in all_measures):
            pairs = [
                getattr(measures, field) if measures.HasField(field) else None for measures in all_measures
            ]
            columns |= {
                f"{name}_{field}": np.array([getattr(pair, name, np.nan) for pair in pairs]) for name in PAIR
            }
    return columns


def tranche_columns(tranches: Sequence[Any], more: Sequence[str]) -> dict[str, Any]:
    figures = (name + end for name in ("expected_loss", "hit_probability", *more) for end in ("", "_error"))
    numbers = {name: _column(tranches, name) for name in ("attachment", "detachment", *figures)}
    return {"id": [own.id for own in tranches]} | numbers


class RiskResult:
    """The risk of a book. Each array has one entry per confidence, in the order in which they were asked.

    The frames are those of pandas or Polars, and have no rows for what was not asked for. An error that the
    method cannot tell is NaN in an array and missing in a frame.
    """

    def __init__(
        self,
        answer: tuple[result_pb2.RiskResult, PmfChunk],
        library: Library,
        sketch: Callable[[], PmfChunk] | None,
    ) -> None:
        self.message, self._pmf = answer
        """The `lossfold.v1.RiskResult` itself, with the plan and the audit record."""
        self._library, self._sketch = library, sketch
        self.expected_loss: float = self.message.expected_loss
        self.standard_deviation: float = self.message.standard_deviation
        self.converged: bool = self.message.converged
        """Whether the stated errors meet the tolerance. They hold either way."""
        self.confidence = _column(self.message.measures, "confidence")
        self.value_at_risk = _column(self.message.measures, "value_at_risk")
        self.value_at_risk_error = _column(self.message.measures, "value_at_risk_error")
        self.expected_shortfall = _column(self.message.measures, "expected_shortfall")
        self.expected_shortfall_error = _column(self.message.measures, "expected_shortfall_error")
        self.economic_capital = _column(self.message.measures, "economic_capital")
        """VaR less the expected loss. It has the error of VaR."""
        for warning in self.message.warnings:
            warnings.warn(warning, RiskWarning, stacklevel=3)

    def __repr__(self) -> str:
        rows = zip(self.confidence, self.value_at_risk, self.expected_shortfall, strict=True)
        figures = "; ".join(f"at {confidence}: VaR {var:,.6g}, ES {es:,.6g}" for confidence, var, es in rows)
        return f"<RiskResult {figures}{'' if self.converged else '; tolerance not met'}>"

    def _repr_html_(self) -> str:
        names = (*PAIR, "economic_capital")
        columns = [
            map(_notebook.rounded, *(_column(self.message.measures, name + end) for end in ("", "_error")))
            for name in names
        ]
        rows = zip((f"{100 * own:.10g}%" for own in self.confidence), *columns, strict=True)
        return _notebook.table(["Confidence", "VaR", "ES", "Economic capital"], rows, self.converged)

    @property
    def tranches(self) -> Any:
        """One row per `tranche`: its expected loss and its chance of being hit."""
        return frame(tranche_columns(self.message.tranches, ()), self._library)

    @property
    def tranche_shares(self) -> Any:
        """With `contributions`, one row per tranche and position, or group."""
        rows = [(own.id, share) for own in self.message.tranches for share in own.shares]
        columns: dict[str, Any] = {"tranche": [row[0] for row in rows], "id": [row[1].id for row in rows]}
        names = ("expected_loss", "expected_loss_error")
        return frame(
            columns | {name: _column((row[1] for row in rows), name) for name in names}, self._library
        )

    @property
    def measures(self) -> Any:
        """One row per confidence: each measure with its error, and in a what-if its change."""
        return frame(_measures(self.message.measures), self._library)

    @property
    def contributions(self) -> Any:
        """One row per confidence and position, or group, with the error of each figure."""
        rows = [(at, share) for at in self.message.measures for share in at.contributions]
        return self._pairs([(at.confidence, [share.id], share) for at, share in rows], ["id"])

    @property
    def sensitivities(self) -> Any:
        """One row per confidence, position and input: "pd", "loss", or a "loading" on a factor.

        The input "rho", with no id, is the correlation that all names share.
        """
        rows: list[tuple[float, list[str], Any]] = []
        for at in self.message.measures:
            if at.HasField("correlation_sensitivity"):
                rows.append((at.confidence, ["", "rho", ""], at.correlation_sensitivity))
            for position in at.sensitivities:
                inputs = [
                    (name, "", getattr(position, name)) for name in ("pd", "loss") if position.HasField(name)
                ]
                inputs += [("loading", to.id, to) for to in position.loadings]
                rows += [(at.confidence, [position.id, name, factor], pair) for name, factor, pair in inputs]
        return self._pairs(rows, ["id", "input", "factor"])

    def _pairs(self, rows: Sequence[tuple[float, list[str], Any]], keys: Sequence[str]) -> Any:
        columns: dict[str, Any] = {"confidence": np.array([row[0] for row in rows], np.float64)}
        columns |= {key: [row[1][place] for row in rows] for place, key in enumerate(keys)}
        columns |= {name: np.array([getattr(row[2], name) for row in rows], np.float64) for name in PAIR}
        columns |= {f"{name}_error": _column((row[2] for row in rows), f"{name}_error") for name in PAIR}
        return frame(columns, self._library)

    @property
    def candidates(self) -> Any:
        """One row per candidate of a what-if and confidence, with the columns of `measures`."""
        rows = [(candidate.id, at) for candidate in self.message.candidates for at in candidate.measures]
        return frame({"id": [row[0] for row in rows]} | _measures([row[1] for row in rows]), self._library)

    @property
    def cdf(self) -> Any:
        """One row per loss of `cdf_at`."""
        names = ("loss", "cumulative", "exceedance", "error")
        return frame({name: _column(self.message.cdf, name) for name in names}, self._library)

    @property
    def tail_factors(self) -> Any:
        """With `reverse_stress`, one row per confidence and factor."""
        rows = [(at, factor) for at in self.message.measures for factor in at.tail_factors]
        confidence, value = (
            _column((row[0] for row in rows), "confidence"),
            _column((row[1] for row in rows), "value"),
        )
        return frame(
            {"confidence": confidence, "id": [row[1].id for row in rows], "value": value}, self._library
        )

    @property
    def pmf(self) -> Any:
        """With `pmf`, the whole distribution."""
        names = ("loss", "probability", "cumulative")
        return frame({name: np.array(getattr(self._pmf, name), np.float64) for name in names}, self._library)

    @property
    def validated(self) -> bool | None:
        """With `validate`, whether the simulation agrees on every figure."""
        return self.message.validation.agrees if self.message.HasField("validation") else None

    @property
    def validation(self) -> Any:
        """With `validate`, one row per figure. `at` is its confidence, or the loss of an exceedance."""
        rows, names = (
            self.message.validation.comparisons,
            ("at", "value", "error", "simulated", "simulated_error"),
        )
        columns: dict[str, Any] = {"figure": [row.figure for row in rows]}
        columns |= {name: _column(rows, name) for name in names}
        return frame(columns | {"agrees": np.array([row.agrees for row in rows], np.bool_)}, self._library)

    @property
    def draws(self) -> Array:
        """With `draws`, the random losses."""
        return np.array(self.message.draws, np.float64)

    def plot(self) -> "Figure":
        """Draws the distribution, and its tail on a log scale, with VaR and ES marked. It needs Matplotlib.

        If `pmf` was not asked for, this asks the server for one that is just fine enough to draw.
        """
        from ._plot import draw

        if not self._pmf.loss and self._sketch is None:
            raise Error("the job has no distribution to draw; submit it with pmf=True", "FAILED_PRECONDITION")
        pmf = self._sketch() if self._sketch is not None and not self._pmf.loss else self._pmf
        return draw(np.array(pmf.loss), np.array(pmf.probability), self.message.measures)
