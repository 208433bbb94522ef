"""Wu et al. 2024: MWCNN and a data-driven tight frame, solved by PAM. The model is in the core."""

from recon_kit.papers.wu2024.anova import pooled_anova, repeated_measures
from recon_kit.papers.wu2024.experiments import (
    MRI_NOISE,
    first_set,
    mri_sets,
    pet_sets,
    pick,
    published_table2,
)
from recon_kit.papers.wu2024.rician import TakenAsGaussian, rician_scan

__all__ = [
    "MRI_NOISE",
    "TakenAsGaussian",
    "first_set",
    "mri_sets",
    "pet_sets",
    "pick",
    "pooled_anova",
    "published_table2",
    "repeated_measures",
    "rician_scan",
]
