"""Choi, Bao and Zhang 2018: joint PET-MRI with a shared tight frame."""

from recon_kit.papers.choi2018.experiments import (
    CONTRASTS,
    HEAD_SCALE,
    halves,
    joint_case,
    joint_scores,
    labelled_heads,
    methods,
    pet_scan,
    published_table1,
    real_pairs,
    simulated_images,
    survival,
    tuned,
)

__all__ = [
    "CONTRASTS",
    "HEAD_SCALE",
    "halves",
    "joint_case",
    "joint_scores",
    "labelled_heads",
    "methods",
    "pet_scan",
    "published_table1",
    "real_pairs",
    "simulated_images",
    "survival",
    "tuned",
]
