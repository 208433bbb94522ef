"""``reconstruct_joint``: a PET scan and an MRI scan of one slice help each other."""

import time
from collections.abc import Iterator
from itertools import islice
from typing import Any

import torch

from recon_kit.arrays import check_count, check_number
from recon_kit.devices import choose_device
from recon_kit.methods import joint_models as models
from recon_kit.methods.plan import Iterate
from recon_kit.methods.result import Result, as_history, check_finite
from recon_kit.physics.pair import Pair
from recon_kit.physics.pet import PETScan
from recon_kit.physics.scan import Scan

ITERATIONS = {"qpls": 80, "analysis": 40, "janal": 40, "jsddtf-mwcnn": 18}
COUPLED = ("janal", "jstf", "jsddtf", "jsddtf-mwcnn")


def reconstruct_joint(
    pet_scan: PETScan,
    mri_scan: Scan,
    method: str = "jsddtf",
    *,
    coupling: float | None = None,
    smoothing: float | None = None,
    iterations: int | None = None,
    plain: bool = False,
    lam: float | None = None,
    device: str | torch.device | None = None,
) -> tuple[Result, Result]:
    """The PET result and the MRI result, of two registered scans with one image shape.

    ``coupling`` runs from 0, each on its own, to the default of 1. ``smoothing`` scales the prior
    on PET. ``plain`` is Algorithm 1 of Choi et al., whose λ is ``lam``.
    docs/methods.md describes the methods.
    """
    given = {"coupling": coupling, "iterations": iterations, "plain": plain or None, "lam": lam}
    given["smoothing"] = smoothing
    settings = {name: value for name, value in given.items() if value is not None}
    _check(method, settings)
    steps = iterations or ITERATIONS.get(method, 36)
    started = time.perf_counter()
    rows: list[list[dict[str, float]]] = [[], []]
    with torch.no_grad():
        pair = Pair(pet_scan, mri_scan, choose_device(device))
        previous: Any = 0
        for channels, notes in islice(_iterates(pair, method, steps, settings), steps):
            change = (channels - previous).norm() / channels.norm().clamp_min(1e-30)
            shared = {"seconds": time.perf_counter() - started, "change": change.item()}
            previous, (pet, mri) = channels, pair.images(channels)
            images = [pet.relu() * pair.units[0], mri * pair.units[1]]
            for own, scan, image in zip(rows, pair.given, images, strict=True):
                values = {"cost": scan.cost(image), **notes}
                own.append(shared | {name: value.item() for name, value in values.items()})
    first, second = (
        # No prior, and no other scan, may fill a blank.
        Result(
            scan._cropped(check_finite((image[0] * (scan.measured != 0).any()).cpu().numpy())),
            as_history(history),
            method,
            dict(settings),
        )
        for scan, image, history in zip(pair.given, images, rows, strict=True)
    )
    return first, second


def _iterates(pair: Pair, method: str, steps: int, settings: dict[str, Any]) -> Iterator[Iterate]:
    coupling = float(settings.get("coupling", method in COUPLED))
    if "plain" in settings:
        return models.plain_model(pair, method, settings.get("lam", models.PLAIN_LAMBDA))
    rule = models.rule_for(pair, method, float(settings.get("smoothing", 1)))
    if method == "qpls":
        return models.level_set_model(pair, rule, steps)
    if method in ("analysis", "janal"):
        return models.analysis_model(pair, rule, coupling)
    return models.sparse_model(pair, method, rule, coupling, steps)


def _check(method: str, settings: dict[str, Any]) -> None:
    if not isinstance(method, str) or method not in models.RULES:
        raise ValueError(
            f"Unknown joint method {method!r}. Choose from: {', '.join(models.RULES)}."
        )
    check_count(settings.get("iterations", 1), "iterations")
    for name in ("lam", "smoothing"):
        check_number(settings.get(name, 1), name, positive=True)
    if check_number(settings.get("coupling", 1), "coupling") > 1:
        raise ValueError(f"coupling must be from 0 to 1, not {settings['coupling']!r}.")
    if "coupling" in settings and method not in COUPLED:
        raise ValueError(f"coupling is for {', '.join(COUPLED)}, not {method!r}.")
    if "plain" in settings and settings.keys() & {"coupling", "smoothing"}:
        raise ValueError("Plain mode takes lam, and neither coupling nor smoothing.")
    if "plain" in settings and method not in ("jstf", "jsddtf"):
        raise ValueError(f"Plain mode is for jstf and jsddtf, not {method!r}.")
    if "lam" in settings and "plain" not in settings:
        raise ValueError("lam goes with plain=True. By default the threshold follows the noise.")
