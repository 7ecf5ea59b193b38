"""A result as a table for a paper: LaTeX, Markdown or CSV, in which users' text stays text."""

from __future__ import annotations

import os
import re
from pathlib import Path

import pandas as pd
import xarray as xr

from ...models.files.atomic import atomic_path
from ...models.files.origin import origin_in_words
from ...models.support.errors import InputError, suggestion
from ...models.support.uncertainty import Measured, in_one_column
from ..sweeps.settings import in_brief
from .comparison import comparison_table, reading_notes
from .pages import write_csv

TABLE_FORMATS = (".tex", ".md", ".csv")
_HEADINGS = {
    "error_db": "error / power (dB)",
    "nmse": "error / jc-kf's",
    "rate": "rate (bit/s/Hz)",
    "price_lower": "price, at least",
    "price_upper": "price, at most",
    "snr_db": "SNR (dB)",
}
_LATEX = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$"},
    # At the start of a row, these would be read as part of the line break before it.
    **{"[": "{[}", "*": "{*}"},
}


def save_table(
    result: xr.Dataset | pd.DataFrame, path: str | os.PathLike[str], show: str | None = None
) -> None:
    """Write a study, a sweep, a comparison or any DataFrame as `.tex`, `.md` or `.csv`.

    ± is a standard error. The LaTeX is a `tabular` that needs the package booktabs.

    Args:
        result: a study gives its means over the second half of the slots.
        path: its extension picks the format.
        show: one measure of a study or a sweep, such as "error_db". That is a sweep's default, and
            each tracker has a column. For a comparison, it lists the columns, as in
            "error_db,rate_difference".
    """
    if (suffix := Path(path).suffix.lower()) not in TABLE_FORMATS:
        raise InputError(f"Cannot tell a format from {path}. End it in .tex, .md or .csv.")
    if isinstance(result, pd.DataFrame):
        table = result.reset_index(drop=not any(result.index.names))
    else:
        table = table_of(result, show)
        table = numbers_of(result) if suffix == ".csv" else table
    if suffix == ".csv":
        write_csv(path, table)
        return
    made = origin_in_words(result.attrs.get("seed"))
    notes = [made]
    if isinstance(result, xr.Dataset) and "baseline" in result.attrs:
        notes.append("For the caption: " + " ".join(reading_notes(result)[0].split()))
    elif isinstance(result, xr.Dataset) and "error_db_error" in result and "failure" in result:
        notes.append(f"For the caption: {_HEADINGS[show or 'error_db']}, ± one standard error.")
    text = _latex(table, notes) if suffix == ".tex" else _markdown(table, " ".join(notes))
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8")


def numbers_of(result: xr.Dataset) -> pd.DataFrame:
    """All of a result but its curves."""
    return result.drop_dims(["slot", "false_alarms"], errors="ignore").to_dataframe().reset_index()


def table_of(result: xr.Dataset, show: str | None = None) -> pd.DataFrame:
    """A row for each tracker and each setting that varies, as text."""
    if "baseline" in result.attrs:
        return comparison_table(result, show.split(",") if show else None)
    prefix = "steady_" * ("steady_mse" in result)
    known = [name for name in _HEADINGS if f"{prefix}{name}_error" in result]
    if not known:
        raise InputError("Only a study, a sweep or a comparison makes a table. Ask for a figure.")
    if show is not None and show not in known:
        raise InputError(f"There is no {show!r} to tabulate. {suggestion(show, known)}")
    show = show or (None if prefix or "error_db" not in known else "error_db")
    rows: dict[tuple[tuple[str, str], ...], dict[str, str]] = {}
    for name in [show] if show else known:
        value, error = (result[f"{prefix}{name}{end}"] for end in ("", "_error"))
        axes = [str(x) for x in value.dims if x == "tracker" or value.sizes[x] > 1]
        frame = xr.Dataset({"value": value, "error": error}).to_dataframe(value.dims).reset_index()
        texts = in_one_column(list(map(Measured, frame["value"], frame["error"])))
        for record, text in zip(frame.to_dict("records"), texts, strict=True):
            place = {x: in_brief(record[x]) for x in axes}
            column = f"{place.pop('beam', '')} {_HEADINGS[name]}".strip()
            if show and not prefix and "tracker" in place:
                column = place.pop("tracker") + f", {column}" * (value.sizes.get("beam", 1) > 1)
            key = tuple((_HEADINGS.get(axis, axis), x) for axis, x in place.items())
            rows.setdefault(key, {})[column] = text
    return pd.DataFrame([dict(key) | cells for key, cells in rows.items()]).fillna("")


def _cells(table: pd.DataFrame) -> list[list[str]]:
    rows = [table.columns, *table.itertuples(index=False)]
    return [
        [f"{x:.4g}" if isinstance(x, float) else " ".join(str(x).split()) for x in row]
        for row in rows
    ]


def _latex(table: pd.DataFrame, notes: list[str]) -> str:
    def escaped(cell: str) -> str:
        text = cell.translate(str.maketrans(_LATEX))
        return re.sub(r"(?<![^\s(])-(?=\d)", "$-$", text)

    head, *body = (" & ".join(map(escaped, row)) + r" \\" for row in _cells(table))
    start = rf"\begin{{tabular}}{{l{'r' * (table.shape[1] - 1)}}}"
    notes = [*notes, r"Needs \usepackage{booktabs}. In two columns, a wide one needs table*."]
    lines = [*(f"% {note}" for note in notes), start, r"\toprule", head, r"\midrule"]
    return "\n".join([*lines, *body, r"\bottomrule", r"\end{tabular}", ""])


def _markdown(table: pd.DataFrame, made: str) -> str:
    def escaped(cell: str) -> str:
        text = cell.replace("&", "&amp;").replace("<", "&lt;").replace("$", "&#36;")
        return re.sub(r"([\\`*_\[\]|~])", r"\\\1", text)

    head, *body = (f"| {' | '.join(map(escaped, row))} |" for row in _cells(table))
    rule, note = "|---" + "|--:" * (table.shape[1] - 1) + "|", made.replace(">", "&gt;")
    return "\n".join([head, rule, *body, "", f"<!-- {note} -->", ""])
