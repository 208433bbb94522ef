"""Figures and tables that the report collects."""

import html
from typing import Any

import numpy as np
import pandas as pd
from IPython.display import display

from recon_kit.loading import shipped
from recon_kit.viz.picture import Picture

FORMULA_STARTS = ("=", "+", "-", "@")


def table_html(table: pd.DataFrame) -> str:
    """Every row, with text to the left and numbers to the right. A long table scrolls."""
    columns = []
    for name, values in table.items():
        side = "right" if values.dtype.kind in "iuf" else "left"
        heading, *cells = (html.escape(text) for text in (str(name), *_as_text(values)))
        style = f'style="text-align: {side}"'
        columns.append([f"<th {style}>{heading}</th>", *(f"<td {style}>{c}</td>" for c in cells)])
    head, *rows = [f"<tr>{''.join(row)}</tr>" for row in zip(*columns, strict=True)] or [""]
    whole = f"<table><thead>{head}</thead><tbody>{''.join(rows)}</tbody></table>"
    return f'<div class="rows" tabindex="0" style="max-height: 45em; overflow: auto">{whole}</div>'


def without_formulas(table: pd.DataFrame) -> pd.DataFrame:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def guard(cell: Any) -> Any:
        is_formula = isinstance(cell, str) and cell.lstrip().startswith(FORMULA_STARTS)
        return f"'{cell}" if is_formula else cell

    guarded = table.apply(lambda column: column.map(guard) if column.dtype.kind == "O" else column)
    return guarded.rename(columns=guard)


def show_table(table: pd.DataFrame) -> None:
    """A table of sentences, which pandas would cut short."""
    bundle = {"text/html": table_html(table), "text/plain": table.to_string(index=False)}
    display(bundle, raw=True)


def show_recorded_figure(name: str, alt: str) -> None:
    """A figure from the recorded run of the full profile. ``alt`` says what it shows."""
    bundle = {"image/png": (shipped("results") / f"{name}.png").read_bytes(), "text/plain": alt}
    display(bundle, raw=True)


def publish(exhibit: Picture | pd.DataFrame, name: str, caption: str) -> None:
    """Show a figure or table with its caption, and mark it for the report as ``name``."""
    metadata: dict[str, Any] = {"recon_kit": {"name": name, "caption": caption}}
    legend = f'<p class="caption"><em>{html.escape(caption)}</em></p>'
    if isinstance(exhibit, pd.DataFrame):
        shown = exhibit.drop(columns="settings", errors="ignore").dropna(axis=1, how="all")
        rows = without_formulas(exhibit).to_csv(
            index=False, lineterminator="\n", float_format="%.6g"
        )
        bundle: dict[str, Any] = {"text/html": legend + table_html(shown), "text/csv": rows}
    else:
        bundle = {"image/png": exhibit.png()}
        metadata["image/png"] = {"alt": exhibit.alt or caption}
    display(bundle | {"text/plain": caption}, metadata=metadata, raw=True)
    if "image/png" in bundle:  # a table's caption is above it, and a figure's is below
        display({"text/html": legend}, raw=True)


def _as_text(values: pd.Series) -> list[str]:
    """Real numbers get the same decimals down a column, unless their sizes differ too much.

    >>> _as_text(pd.Series([31.5, 9.12345, None])), _as_text(pd.Series([0.5, 1e-9]))
    (['31.50', '9.12', ''], ['0.5', '1e-09'])
    """
    form = ""
    if values.dtype.kind == "f":
        sizes = values[values.abs().between(0, np.inf, "neither")].abs()
        max_decimals = max(3 - int(np.log10(sizes.max())), 0) if len(sizes) else 0
        enough = next(
            (n for n in range(max_decimals) if np.allclose(sizes.round(n), sizes, atol=0)),
            max_decimals,
        )
        loses_digits = enough == max_decimals and (sizes < 10.0 ** (1 - max_decimals)).any()
        form = ".4g" if loses_digits else f".{enough}f"
    return ["" if pd.isna(value) is True else format(value, form) for value in values]
