"""Wu et al. 2024: MWCNN and a data-driven tight frame, solved by PAM. The model is in the core."""

from recon_kit.papers.wu2024 import frame_study
from recon_kit.papers.wu2024.experiments import (
    AS_PRINTED,
    MRI_NOISE,
    TakenAsGaussian,
    as_released,
    as_tuned,
    convergence,
    first_set,
    mri_sets,
    pet_sets,
    pick,
    pooled_anova,
    published_table2,
    released_methods,
    repeated_measures,
    rician_scan,
    tuned_methods,
)
from recon_kit.papers.wu2024.methods import truth_seeing_stop

__all__ = [
    "AS_PRINTED",
    "MRI_NOISE",
    "TakenAsGaussian",
    "as_released",
    "as_tuned",
    "convergence",
    "first_set",
    "frame_study",
    "mri_sets",
    "pet_sets",
    "pick",
    "pooled_anova",
    "published_table2",
    "released_methods",
    "repeated_measures",
    "rician_scan",
    "truth_seeing_stop",
    "tuned_methods",
]
