"""When does the frame help the network? Three methods get the same search, and the same people."""

from collections.abc import Sequence
from typing import Any

from recon_kit.arrays import Array
from recon_kit.data.builtin import example_image
from recon_kit.data.public import images_by_person, resized
from recon_kit.methods.reconstruction import reconstruct
from recon_kit.methods.result import Result
from recon_kit.physics.scan import Scan
from recon_kit.study.benchmark import PAPERS_PSNR, Case, is_quick
from recon_kit.study.tuning import ranges_around, tune

# With a threshold of zero the frame gives back its input, so it only slows the solver down.
NETWORK, HYBRID, NO_THRESHOLD = ARMS = "network alone", "hybrid", "threshold zero"
PEOPLE = {  # (set, split, how many people)
    "validation": [("ixi-brain", "validation", 1), ("sunnybrook-heart", "validation", 1)],
    "test": [("ixi-brain", "test", 8), ("sunnybrook-heart", "test", 8)],
    # Other networks of ours trained on some of these. MWCNN saw no pelvis, abdomen or thigh.
    "unseen": [
        ("prostatex-t2", "test", 1),
        ("prostatex-t2", "training", 2),
        ("abdomen-t2", "training", 1),
        ("sarcoma-mr", "training", 1),
    ],
}
STAND_INS = {"validation": ["brain-t1"], "test": ["head", "brain-t2"], "unseen": ["phantom"]}


def people(profile: str, group: str) -> dict[str, Array]:
    """One slice of each "validation", "test" or "unseen" person, at 128²."""
    if is_quick(profile):
        return {name: resized(example_image(name), (40, 40)) for name in STAND_INS[group]}
    return {
        f"{name} {person}": resized(slices[len(slices) // 2], (128, 128))
        for name, split, count in PEOPLE[group]
        for person, slices in list(images_by_person(name, split).items())[:count]
    }


def tuned_arm(arm: str, cases: Sequence[Case], trials: int, **fixed: Any) -> dict[str, Any]:
    """The arguments for ``reconstruct`` of one of the ``ARMS``, tuned on validation ``cases``.

    Each search starts from the defaults of the network alone, or of ``pam`` for the hybrid.
    """
    chosen = reconstruct(cases[0].scan, "pam" if arm == HYBRID else "mwcnn", iterations=1).settings
    start = {"level": chosen["level"], "weight": chosen["xi"] + chosen.get("mu", 0)}
    start |= {"threshold": chosen["threshold"]} if arm == HYBRID else {}
    ranges = ranges_around(start)
    ranges |= {"momentum": (0.0, 0.9)} | ({} if arm == NETWORK else {"share": (0.3, 0.99)})
    start |= {"momentum": chosen["momentum"], "share": 0.9}

    def method(scan: Scan, **point: float) -> Result:
        return reconstruct(scan, **_settings(**point) | fixed)

    best = tune(method, ranges, on=cases, trials=trials, start=start, metrics=PAPERS_PSNR)
    return _settings(**best) | fixed


def _settings(
    level: float, weight: float, momentum: float, share: float = 1, threshold: float = 0
) -> dict[str, Any]:
    """``weight`` is ξ + μ, and ``share`` is the denoiser's part of it."""
    weights = {"xi": round(share * weight, 6), "mu": round((1 - share) * weight, 6)}
    return dict(method="pam", **weights, level=level, momentum=momentum, threshold=threshold)
