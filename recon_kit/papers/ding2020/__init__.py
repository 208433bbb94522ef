"""Ding et al. 2020: ADMM, a U-Net and plug-and-play for MRI."""

from recon_kit.papers.ding2020.experiments import (
    FINISHED,
    METHODS,
    UNSTRETCHED,
    cases,
    ding_scan,
    image_scores,
    snr,
    summary,
)

__all__ = [
    "FINISHED",
    "METHODS",
    "UNSTRETCHED",
    "cases",
    "ding_scan",
    "image_scores",
    "snr",
    "summary",
]
