"""Tune and compare methods fairly, with a cache, and make tables of their scores."""

from recon_kit.metrics import scores
from recon_kit.study.benchmark import Case
from recon_kit.study.comparison import compare
from recon_kit.study.phantoms import (
    detectability,
    filtered,
    image_quality,
    nema_phantom,
    trunk_phantom,
)
from recon_kit.study.realistic_pet import measured_pet_scan, realistic_pet_cases
from recon_kit.study.runner import Job, run, run_cases
from recon_kit.study.tables import (
    beside_published,
    findings,
    means_of,
    over_people,
    published_table,
    recorded_table,
    score_cases,
    with_means,
)
from recon_kit.study.tuning import tune
from recon_kit.study.withheld import withheld_samples, withhold

__all__ = [
    "Case",
    "Job",
    "beside_published",
    "compare",
    "detectability",
    "filtered",
    "findings",
    "image_quality",
    "means_of",
    "measured_pet_scan",
    "nema_phantom",
    "over_people",
    "published_table",
    "realistic_pet_cases",
    "recorded_table",
    "run",
    "run_cases",
    "score_cases",
    "scores",
    "trunk_phantom",
    "tune",
    "with_means",
    "withheld_samples",
    "withhold",
]
