"""The columns of a pandas or Polars frame as the server reads them, and frames out of columns."""

import datetime
import importlib.util
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, TypeAlias

import narwhals as nw
import numpy as np
from narwhals.typing import IntoDataFrame
from numpy.typing import NDArray

from ._errors import Fault, refusal

Frame: TypeAlias = IntoDataFrame
Library: TypeAlias = Literal["pandas", "polars"]
Array: TypeAlias = NDArray[np.float64]
Column: TypeAlias = tuple[str, Array | list[str]]
"""A heading with numbers, in which NaN is an empty cell, or with texts."""

# Beyond this a float does not hold every whole number, and an id would change.
WHOLE = 2**53


def library_of(source: object) -> Library:
    """That of a frame. For anything else it is pandas, unless only Polars is installed."""
    if nw.dependencies.is_polars_dataframe(source) or importlib.util.find_spec("pandas") is None:
        return "polars"
    return "pandas"


def frame(columns: Mapping[str, Any], library: Library) -> Any:
    """Columns of numbers are arrays, in which NaN marks what is absent, and those of text are lists."""

    def series(name: str, values: Any) -> Any:
        if isinstance(values, list):
            return nw.new_series(name, values, nw.String(), backend=library).to_native()
        if values.dtype == np.int64:
            return nw.new_series(name, values, nw.Int64(), backend=library).to_native()
        if values.dtype == np.bool_:
            return nw.new_series(name, values, nw.Boolean(), backend=library).to_native()
        numbers = nw.new_series(name, values, nw.Float64(), backend=library)
        return (numbers.fill_nan(None) if library == "polars" else numbers).to_native()

    native = {name: series(name, values) for name, values in columns.items()}
    return nw.from_dict(native, backend=library).to_native()


def _text(value: object) -> str:
    """pandas turns whole numbers into floats where one is missing, and id 7.0 must still match id 7."""
    if isinstance(value, datetime.date):
        return datetime.date.isoformat(value)
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _cells(column: nw.Series[Any]) -> Array | list[str]:
    missing = np.asarray(column.is_null().to_numpy(), dtype=np.bool_)
    if column.dtype.is_numeric() and not missing.all():
        present, numbers = column.drop_nulls(), np.full(len(missing), np.nan)
        if column.dtype == nw.Float32:
            # Printed, a single-precision 0.001 is 0.001 again, and not a little more.
            numbers[~missing] = np.asarray(present.to_numpy(), np.float32).astype(str).astype(np.float64)
        else:
            numbers[~missing] = present.cast(nw.Float64).to_numpy()
        if column.dtype.is_float() or np.nanmax(np.abs(numbers)) < WHOLE:
            return numbers
    values = list(zip(column.to_list(), missing.tolist(), strict=True))
    if all(gap or _is_number(value) for value, gap in values):
        return np.array([np.nan if gap else float(value) for value, gap in values])
    return ["" if gap else _text(value) for value, gap in values]


def _is_number(value: Any) -> bool:
    is_real = isinstance(value, Real | Decimal) and not isinstance(value, bool)
    return is_real and not (isinstance(value, int | Decimal) and abs(float(value)) >= WHOLE)


def _opened(source: Frame, field: str, *, with_index: bool = True) -> nw.DataFrame[Any]:
    native: Any = source
    if with_index and nw.dependencies.is_pandas_dataframe(native):
        levels = [name for name in native.index.names if name is not None and name not in native.columns]
        native = native.reset_index(levels) if levels else native
    try:
        opened: nw.DataFrame[Any] = nw.from_native(native, eager_only=True)
    except (TypeError, ValueError) as error:
        remedy = "give a pandas or Polars DataFrame with distinct columns, a path, or a stored book's id"
        raise refusal(Fault(field, f"{remedy}: {error}")) from None
    return opened


def _columns(opened: nw.DataFrame[Any]) -> list[Column]:
    return [(_text(heading), _cells(opened.get_column(heading))) for heading in opened.columns]


def columns(source: Frame, field: str, *, with_index: bool = True) -> list[Column]:
    """A named pandas index counts as a column. `field` is the path of a fault."""
    return _columns(_opened(source, field, with_index=with_index))


def grid(source: Frame, field: str, *, square: bool = False) -> list[Column]:
    """A matrix, with the names of its rows first: a first column of text, the index, or else the headings."""
    opened = _opened(source, field)
    found, index = _columns(opened), nw.maybe_get_index(opened)
    if found and (isinstance(found[0][1], list) or (square and len(found) > len(opened))):
        return found
    if index is not None and list(index) != list(range(len(index))):
        return [("", [_text(label) for label in index]), *found]
    if found and len(opened) > len(found) or (found and not square and _names_rows(found)):
        return found
    return [("", [heading for heading, _ in found][: len(opened)]), *found]


def _names_rows(found: list[Column]) -> bool:
    """Chances and rates are not all whole numbers from 1 up, as terms and a bank's own grades are."""
    first = np.asarray(found[0][1])
    return len(first) > 1 and bool(np.all(np.diff(first) > 0) and first[-1] >= 2)
