"""A result as a table for a paper: LaTeX, Markdown or CSV, in which users' text stays text."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import xarray as xr

from ...models.support.atomic import atomic_path
from ...models.support.errors import InputError, suggestion
from ...models.support.intervals import ENDS
from ...models.support.origin import one_line, origin_in_words
from ...models.support.uncertainty import Measured, column_format, in_one_column
from ..studies.events import too_few_events
from ..studies.measures import WITH_INTERVALS
from ..sweeps.optimum import best_along, best_in_words
from .comparison import comparison_table, intervals_in_one_column, reading_notes
from .labels import mathematics, text_and_formulas
from .pages import write_csv
from .plotting import DELIVERY_LABELS, PACKET_LABELS
from .sweep_plots import AXIS_LABELS, best_axis, in_print, measures_in

TABLE_FORMATS = (".tex", ".md", ".csv")
_HEADINGS = {
    **PACKET_LABELS,
    **DELIVERY_LABELS,
    "error_db": "error / power (dB)",
    "nmse": "error / jc-kf's",
    "rate": "rate (bit/s/Hz)",
    "price_lower": "price, at least",
    "price_upper": "price, at most",
    "equal_error": "equal-error rate",
    "top_k_misses": "misses among the top-ranked",
    "senders_nmse_db": "senders' error / power (dB)",
}
_LATEX = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$"},
    # At the start of a row, these would be read as part of the line break before it.
    **{"[": "{[}", "*": "{*}"},
}


def save_table(
    result: xr.Dataset | pd.DataFrame,
    path: str | os.PathLike[str],
    show: str | None = None,
    *,
    math: bool = False,
) -> None:
    """Write a study, a sweep, a comparison or any DataFrame as `.tex`, `.md` or `.csv`.

    ± is a standard error. The LaTeX is a `tabular` that needs the package booktabs.

    Args:
        result: a study gives its means over the second half of the slots.
        path: its extension picks the format.
        show: one measure of a study or a sweep, such as "error_db". A sweep has one by default, and
            a column for each tracker. For a comparison, it lists the columns, as in
            "error_db,rate_difference". "best" gives the setting with the most throughput.
        math: typeset what the cells hold between dollar signs. By default they stay text.
    """
    if (suffix := Path(path).suffix.lower()) not in TABLE_FORMATS:
        raise InputError(f"Cannot tell a format from {path}. End it in .tex, .md or .csv.")
    if isinstance(result, pd.DataFrame):
        table = result.reset_index(drop=not any(result.index.names))
    else:
        table = table_of(result, show)
        if suffix == ".csv":
            table = numbers_of(best_along(result, best_axis(result)) if show == "best" else result)
    if suffix == ".csv":
        write_csv(path, table)
        return
    made = origin_in_words(result.attrs.get("seed"))
    notes = [made]
    if isinstance(result, xr.Dataset) and "baseline" in result.attrs:
        notes.append("For the caption: " + one_line(reading_notes(result)[0]))
    elif show == "best":
        notes.append("For the caption: the best setting of the grid, with 95% intervals.")
    elif isinstance(result, xr.Dataset) and (name := show or _usual(result)):
        spread = "with 95% intervals" if name in WITH_INTERVALS else "± one standard error"
        notes.append(f"For the caption: {_HEADINGS[name]}, {spread}.")
    if isinstance(result, xr.Dataset) and (doubt := too_few_events(result)):
        notes.append(one_line(doubt))
    with mathematics(math):
        text = _latex(table, notes) if suffix == ".tex" else _markdown(table, " ".join(notes))
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8")


def numbers_of(result: xr.Dataset) -> pd.DataFrame:
    """All of a result but its curves."""
    return (
        result.drop_dims(["slot", "false_alarms", "age"], errors="ignore")
        .to_dataframe()
        .reset_index()
    )


def table_of(result: xr.Dataset, show: str | None = None) -> pd.DataFrame:
    """A row for each tracker and each setting that varies, as text."""
    if "baseline" in result.attrs:
        return comparison_table(result, show.split(",") if show else None)
    if show == "best":
        return _best_table(result)
    prefix = "steady_" * ("steady_mse" in result)
    known = [x for x in _HEADINGS if f"{prefix}{x}_error" in result or f"{x}_low" in result]
    if not known:
        raise InputError("Only a study, a sweep or a comparison makes a table. Ask for a figure.")
    if show is not None and show not in known:
        raise InputError(f"There is no {show!r} to tabulate. {suggestion(show, known)}")
    show = show or _usual(result)
    rows: dict[tuple[tuple[str, str], ...], dict[str, str]] = {}
    for name in [show] if show else known:
        sources = [name + end for end in ENDS] if name in WITH_INTERVALS else []
        sources = sources or [f"{prefix}{name}{end}" for end in ("", "_error")]
        value = result[sources[0]]
        axes = [str(x) for x in value.dims if x == "tracker" or value.sizes[x] > 1]
        frame = result[sources].to_dataframe(value.dims).reset_index()
        numbers = frame[sources].to_numpy()
        if name in WITH_INTERVALS:
            texts = intervals_in_one_column(name, numbers)
        else:
            texts = in_one_column([Measured(*x) for x in numbers])
        for record, text in zip(frame.to_dict("records"), texts, strict=True):
            place = {x: in_print(record[x]) for x in axes}
            column = f"{place.pop('beam', '')} {_HEADINGS[name]}".strip()
            if show and "failure" in result and "tracker" in place:
                column = place.pop("tracker") + f", {column}" * (value.sizes.get("beam", 1) > 1)
            key = tuple((AXIS_LABELS.get(axis, axis), x) for axis, x in place.items())
            rows.setdefault(key, {})[column] = text
    return pd.DataFrame([dict(key) | cells for key, cells in rows.items()]).fillna("")


def _best_table(result: xr.Dataset) -> pd.DataFrame:
    axis = best_axis(result)
    best = best_along(result, axis)
    others = [str(x) for x in best["best"].dims if x == "tracker" or best.sizes[x] > 1]
    numbers = numbers_of(best)
    table = {AXIS_LABELS.get(x, x): list(map(in_print, numbers[x])) for x in others}
    places, peaks = (numbers[[x + end for end in ENDS]].to_numpy() for x in ("best", "throughput"))
    table[f"best {AXIS_LABELS[axis]}"] = [best_in_words(*x) for x in places]
    table[_HEADINGS["throughput"]] = intervals_in_one_column("throughput", peaks)
    return pd.DataFrame(table)


def _usual(result: xr.Dataset) -> str | None:
    """A sweep's table has the measure of its figure."""
    drawn = measures_in(result) if "failure" in result else ()
    return next((name for name in drawn if name in _HEADINGS), None)


def _cells(table: pd.DataFrame, escaped: Callable[[str], str]) -> list[list[str]]:
    """The headings and the rows. A column's floats have equal decimals."""

    def written(cell: object) -> str:
        pieces = text_and_formulas(one_line(cell))
        return "".join(x if formula else escaped(x) for x, formula in pieces)

    columns = []
    for heading, cells in table.items():
        floats = [x for x in cells if isinstance(x, float)]
        # 0.5 and 0.25 need no four digits.
        forms = [
            f".{n}f" for n in range(4) if all(round(x, n) == x and abs(x) < 1e6 for x in floats)
        ]
        form = (*forms, column_format(floats, digits=4))[0]
        columns.append([heading, *(format(x, form) if isinstance(x, float) else x for x in cells)])
    return [list(map(written, row)) for row in zip(*columns, strict=True)]


def _latex(table: pd.DataFrame, notes: list[str]) -> str:
    def escaped(cell: str) -> str:
        text = cell.translate(str.maketrans(_LATEX))
        return re.sub(r"(?<![^\s(])-(?=\d)", "$-$", text)

    head, *body = (" & ".join(row) + r" \\" for row in _cells(table, escaped))
    start = rf"\begin{{tabular}}{{l{'r' * (table.shape[1] - 1)}}}"
    notes = [*notes, r"Needs \usepackage{booktabs}. In two columns, a wide one needs table*."]
    lines = [*(f"% {note}" for note in notes), start, r"\toprule", head, r"\midrule"]
    return "\n".join([*lines, *body, r"\bottomrule", r"\end{tabular}", ""])


def _markdown(table: pd.DataFrame, made: str) -> str:
    def escaped(cell: str) -> str:
        text = cell.replace("&", "&amp;").replace("<", "&lt;").replace("$", "&#36;")
        return re.sub(r"([\\`*_\[\]|~])", r"\\\1", text)

    head, *body = (f"| {' | '.join(row)} |" for row in _cells(table, escaped))
    rule, note = "|---" + "|--:" * (table.shape[1] - 1) + "|", made.replace(">", "&gt;")
    return "\n".join([head, rule, *body, "", f"<!-- {note} -->", ""])
