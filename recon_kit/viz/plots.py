"""Curves, bar charts, grids of numbers, and plots of confidence intervals."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator
from numpy.typing import ArrayLike

from recon_kit.viz.picture import COLOURS, GREY, Picture, tidy

Curves = Mapping[str, tuple[ArrayLike, ArrayLike]]
FEW_POINTS = 12  # a curve of no more than these gets markers


def plot_curves(curves: Curves, x: str, y: str, **settings: object) -> Picture:
    """Named (x values, y values) on axes labelled ``x`` and ``y``, with ``Axes.set`` settings."""
    legend = 0.5 + 0.085 * max(map(len, curves)) if len(curves) > 1 else 0
    picture = Picture(6.4 + legend, 3.5, f"{y} against {x}: {', '.join(curves)}.", fixed=True)
    axes = tidy(picture.place(0.8, 0.15, 5.3, 2.75))
    for name, (across, up) in curves.items():
        marker = "o" if 2 != np.size(across) <= FEW_POINTS else ""  # two points are a guide line
        axes.plot(across, up, label=name, linewidth=2, marker=marker, markersize=5)
    axes.set(xlabel=x, ylabel=y, **settings)
    if "xticks" in settings:
        axes.minorticks_off()
    elif axes.get_xscale() == "log":  # Matplotlib's own labels overlap if the range is short.
        low, high = axes.get_xlim()
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params("x", which="minor", labelbottom=False)
    if legend:
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return picture


def plot_bars(tables: Mapping[str, pd.DataFrame], highlight: str) -> Picture:
    """A row of charts for each named score, whose table has methods by sets of images."""
    methods, sets = next(iter(tables.values())).shape
    alt = f"Bar charts of {' and '.join(tables)} for each method."
    picture = Picture(2 + 3.6 * sets, len(tables) * (0.9 + 0.24 * methods), alt)
    grid = picture.subplots(len(tables), sets, sharex="row", sharey=True, squeeze=False)
    for row, (score, table) in zip(grid, tables.items(), strict=True):
        for axes, (name, values) in zip(row, table.items(), strict=True):
            colours = [COLOURS[0] if method == highlight else GREY for method in table.index]
            bars = tidy(axes, "x").barh(table.index, values, color=colours)
            axes.bar_label(bars, fmt="%.2f" if values.max() > 1 else "%.3f", padding=3, fontsize=9)
            axes.set(title=name, xlabel=score, xlim=(0, 1.15 * table.max(axis=None)))
    grid[0, 0].invert_yaxis()
    return picture


def plot_quality_against_time(table: pd.DataFrame) -> Picture:
    """A numbered point for each ``method``, best first, in the colour of its ``source``."""
    ranked = table.sort_values("psnr", ascending=False, ignore_index=True)
    picture = Picture(
        10, 5.8, f"PSNR against seconds for {', '.join(ranked['method'])}.", fixed=True
    )
    axes = tidy(picture.place(0.7, 0.5, 6.4, 4.7))
    colours = dict(zip(table["source"].unique(), COLOURS, strict=False))
    for (source, colour), marker in zip(colours.items(), "osD^vP", strict=False):
        rows = ranked[ranked["source"] == source]
        axes.semilogx(rows["seconds"], rows["psnr"], marker, color=colour, label=source)
    axes.autoscale_view()
    offsets = _clear_offsets(axes.transData.transform(ranked[["seconds", "psnr"]].to_numpy()))
    for rank, row in enumerate(ranked.to_dict("records"), start=1):
        style = {"textcoords": "offset pixels", "ha": "center", "va": "center", "fontsize": 9}
        style["color"] = colours[row["source"]]
        axes.annotate(rank, (row["seconds"], row["psnr"]), offsets[rank - 1], **style)
        line = {"transform": axes.transAxes, "va": "top", "fontsize": 10}
        height = 1 - (rank - 1) / len(ranked)
        axes.text(
            1.08, height, rank, ha="right", color=colours[row["source"]], weight="bold", **line
        )
        axes.text(1.1, height, row["method"], **line)
    axes.set(xlabel="seconds", ylabel="PSNR (dB)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=len(colours))
    return picture


def _clear_offsets(points: np.ndarray, reach: float = 15) -> np.ndarray:
    """For each point's label, the side with most room from other points and labels, in pixels."""
    angles = np.arange(12) * np.pi / 6
    sides = reach * np.column_stack([np.cos(angles), 0.85 * np.sin(angles)])
    labels = np.empty((0, 2))
    for number, point in enumerate(points):
        taken = np.vstack([np.delete(points, number, 0), labels])
        gaps = np.linalg.norm((point + sides)[:, None] - taken, axis=2)
        room = gaps.min(1, initial=2 * reach)
        labels = np.vstack([labels, point + sides[room.argmax()]])
    return labels - points


def plot_grid(table: pd.DataFrame, label: str) -> Picture:
    """A table of numbers as coloured cells, with its index and columns as the axes."""
    picture = Picture(6, 3.6, f"{label} for each {table.index.name} and {table.columns.name}.")
    axes = picture.subplots()
    cells = axes.imshow(table, cmap="viridis", aspect="auto", origin="lower")
    low, high = cells.get_clim()
    for (row, column), value in np.ndenumerate(table.to_numpy()):
        colour = "black" if value > low + 0.6 * (high - low) else "white"
        axes.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour)
    axes.set_xticks(range(table.shape[1]), [f"{value:.3g}" for value in table.columns])
    axes.set_yticks(range(table.shape[0]), [f"{value:.3g}" for value in table.index])
    axes.set(xlabel=table.columns.name, ylabel=table.index.name)
    picture.colorbar(cells, label=label)
    return picture


def plot_anova(scores: pd.DataFrame, tests: pd.DataFrame) -> Picture:
    """For each ``scan``: every run's PSNR by method, beside the last method's mean differences."""
    scans = scores["scan"].unique()
    alt = "The spread of PSNR for each method, and the differences with confidence intervals."
    picture = Picture(10.5, 3.3 * len(scans), alt)
    grid = picture.subplots(len(scans), 2, squeeze=False)
    for (spread, gaps), scan in zip(grid, scans, strict=True):
        runs = scores[scores["scan"] == scan]
        methods, images = (pd.factorize(runs[column]) for column in ("method", "image"))
        position = methods[0] + 0.6 * (images[0] / max(images[0].max(), 1) - 0.5)
        tidy(spread, "y").plot(position, runs["psnr"], ".", alpha=0.45, label="one run")
        means = runs.groupby("method", sort=False)["psnr"].mean()
        spread.plot(means.to_numpy(), "o", markersize=9, fillstyle="none", mew=2, label="mean")
        spread.set_xticks(range(len(means)), methods[1])
        spread.set(title=f"{scan}: all runs", ylabel="PSNR (dB)", xlabel="method")

        pairs = tests[tests["scan"] == scan].dropna(subset="lead")
        tidy(gaps, "x").axvline(0, color="black", linewidth=1)
        for number, (test, rows) in enumerate(pairs.groupby("test", sort=False)):
            at = np.arange(len(rows)) + 0.36 * number - 0.18
            errors = [rows["lead"] - rows["low"], rows["high"] - rows["lead"]]
            style = {"fmt": "sD"[number % 2], "color": COLOURS[2 + number], "capsize": 3}
            gaps.errorbar(rows["lead"], at, xerr=errors, label=test, **style)
            for height, p in zip(at, rows["p"], strict=True):
                where = gaps.get_yaxis_transform()
                gaps.text(1.02, height, f"p = {p:.2g}", transform=where, va="center")
        gaps.set_yticks(range(len(rows)), "minus " + rows["against"])
        gaps.set(title=f"{scan}: {methods[1][-1]} against the others", ylim=(len(rows) - 0.5, -0.5))
        gaps.set_xlabel("difference in PSNR (dB), with 95% confidence intervals")
    legend = [entry for axes in grid[0] for entry in axes.get_legend_handles_labels()[0]]
    picture.legend(handles=legend, loc="outside lower center", ncols=4, frameon=False)
    return picture


def plot_forest(
    table: pd.DataFrame, label: str = "effect (dB), with its 95% confidence interval"
) -> Picture:
    """A line for each ``claim``: its ``effect`` from ``low`` to ``high``, and any ``verdict``.

    A cross marks a ``published effect``. The grey band holds effects too small to matter.
    """
    picture = Picture(10, 1.1 + 0.3 * len(table), f"A forest plot of {len(table)} effects.")
    axes, at = tidy(picture.subplots(), "x"), np.arange(len(table))
    axes.axvspan(-0.1, 0.1, color=GREY, alpha=0.3, linewidth=0)
    axes.axvline(0, color="black", linewidth=1)
    ends = table[["low", "high"]].replace([-np.inf, np.inf], np.nan)
    axes.hlines(at, ends["low"], ends["high"], color=COLOURS[0], linewidth=2)
    axes.plot(table["effect"], at, "o", color=COLOURS[0], label="measured")
    if "published effect" in table:
        axes.plot(table["published effect"], at, "x", color=COLOURS[1], mew=2, label="published")
        picture.legend(loc="outside upper right", ncols=2, frameon=False)
    if table["effect"].abs().max() > 2:
        axes.set_xscale("symlog", linthresh=1)
        axes.xaxis.set_major_formatter("{x:g}")
        label += "; logarithmic beyond ±1"
    axes.set_yticks(at, table["claim"], fontsize=9)
    axes.set(xlabel=label, ylim=(len(table), -1))
    if "verdict" in table:
        axes.secondary_yaxis("right").set_yticks(at, table["verdict"], fontsize=9)
    return picture
