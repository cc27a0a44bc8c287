"""A result as a table in a notebook."""

import html
import math
from collections.abc import Iterable, Sequence


def rounded(value: float, error: float | None = None) -> str:
    """Up to the first digit that the error touches, and with six digits at most."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    power = min(math.floor(math.log10(abs(value))) - 5, 0) if value else 0
    if error and math.isfinite(error):
        power = max(power, math.floor(math.log10(error)))
        return f"{round(value, -power):,.{max(-power, 0)}f} ± {float(f'{error:.2g}'):,g}"
    return f"{value:,.{-power}f}"


def table(head: Sequence[str], rows: Iterable[Sequence[str]], converged: bool) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    caption = "" if converged else "<caption>The tolerance was not met.</caption>"
    body = "".join(row(cells, "td") for cells in rows)
    return f"<table>{caption}<thead>{row(head, 'th')}</thead><tbody>{body}</tbody></table>"
