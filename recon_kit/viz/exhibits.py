"""Figures and tables that the report collects."""

import html
from typing import Any

import pandas as pd
from IPython.display import display

from recon_kit.viz.picture import Picture

LONGEST_TABLE = 40  # rows; a longer one is in its CSV file alone


def sentences_html(table: pd.DataFrame) -> str:
    return table.to_html(index=False, na_rep="", border=0, justify="left", classes="sentences")


def show_table(table: pd.DataFrame) -> None:
    """A table of sentences, which pandas would cut short."""
    bundle = {"text/html": sentences_html(table), "text/plain": table.to_string(index=False)}
    display(bundle, raw=True)


def publish(exhibit: Picture | pd.DataFrame, name: str, caption: str) -> None:
    """Show a figure or table with its caption, and mark it for the report as ``name``."""
    metadata: dict[str, Any] = {"recon_kit": {"name": name, "caption": caption}}
    if isinstance(exhibit, pd.DataFrame):
        shown = exhibit.drop(columns="settings", errors="ignore").dropna(axis=1, how="all")
        bundle: dict[str, Any] = {
            "text/html": shown.to_html(
                index=False,
                na_rep="",
                float_format="{:.4g}".format,
                max_rows=LONGEST_TABLE,
                border=0,
            ),
            "text/csv": exhibit.to_csv(index=False, lineterminator="\n", float_format="%.6g"),
        }
    else:
        bundle = {"image/png": exhibit.png()}
        metadata["image/png"] = {"alt": exhibit.alt or caption}
    display(bundle | {"text/plain": caption}, metadata=metadata, raw=True)
    display({"text/html": f"<p><em>{html.escape(caption)}</em></p>"}, raw=True)
