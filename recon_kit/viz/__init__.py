"""Figures and widgets."""

from recon_kit.viz.diagrams import draw_mri_scanner, draw_pet_scanner, show_layers, show_pipeline
from recon_kit.viz.exhibits import publish, show_recorded_figure, show_table
from recon_kit.viz.images import (
    compare,
    show_filters,
    show_images,
    show_iterate,
    show_kspace,
    show_rows,
    show_sinogram,
    show_volume,
    show_with_filters,
)
from recon_kit.viz.plots import (
    plot_anova,
    plot_bars,
    plot_curves,
    plot_forest,
    plot_grid,
    plot_quality_against_time,
)
from recon_kit.viz.series import show_series
from recon_kit.viz.widgets import animate, explore, progress, upload

__all__ = [
    "animate",
    "compare",
    "draw_mri_scanner",
    "draw_pet_scanner",
    "explore",
    "plot_anova",
    "plot_bars",
    "plot_curves",
    "plot_forest",
    "plot_grid",
    "plot_quality_against_time",
    "progress",
    "publish",
    "show_filters",
    "show_images",
    "show_iterate",
    "show_kspace",
    "show_layers",
    "show_pipeline",
    "show_recorded_figure",
    "show_rows",
    "show_series",
    "show_sinogram",
    "show_table",
    "show_volume",
    "show_with_filters",
    "upload",
]
