"""Figures and widgets."""

from recon_kit.viz.images import compare, show_filters, show_images, show_kspace, show_sinogram
from recon_kit.viz.notebook import explore, publish
from recon_kit.viz.plots import plot_curves

__all__ = [
    "compare",
    "explore",
    "plot_curves",
    "publish",
    "show_filters",
    "show_images",
    "show_kspace",
    "show_sinogram",
]
