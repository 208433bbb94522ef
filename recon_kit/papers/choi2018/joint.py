"""``reconstruct_joint``: joint reconstruction of a PET scan and an MRI scan of one slice."""

import time
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from recon_kit.arrays import check_count, check_number
from recon_kit.devices import choose_device
from recon_kit.methods.driver import Iterate, Plan, drive, unless_blank
from recon_kit.methods.result import Result
from recon_kit.papers.choi2018 import models
from recon_kit.papers.choi2018.models import Pair
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import Scan

ITERATIONS = {"qpls": 120, "analysis": 40, "janal": 40, "jsddtf-mwcnn": 18}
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
    factors: dict[str, float] | None = None,
    device: str | torch.device | None = None,
) -> tuple[Result, Result]:
    """The PET result and the MRI result, of two registered scans with one image shape.

    It minimises both scans' costs plus a prior that favours edges in the same places. Each image is
    (rows, cols), in its scan's units. docs/methods.md describes the methods.

    Args:
        method: "jsddtf", "jstf", "jsddtf-mwcnn", "janal" or "qpls"; or without coupling, "ddtf"
            or "analysis".
        coupling: From 0 (separate reconstructions) to 1 (the default).
        smoothing: Scales the prior on PET.
        factors: Replaces the method's "pet_weight", "mri_weight", "pet_level" or "mri_level".
        plain: Runs Algorithm 1 of Choi et al., whose λ is ``lam``.
    """
    given: dict[str, Any]
    given = {"coupling": coupling, "iterations": iterations, "plain": plain or None, "lam": lam}
    given |= {"smoothing": smoothing, "factors": factors}
    settings = {name: value for name, value in given.items() if value is not None}
    _check(method, settings)
    steps = iterations or ITERATIONS.get(method, 36)
    started = time.perf_counter()
    with torch.no_grad():
        pair = Pair(pet_scan, mri_scan, choose_device(device))
        pet, mri = pair.given

        def as_batch(channels: Tensor) -> Tensor:
            activity, anatomy = pair.images(channels)
            return torch.cat([activity.relu(), anatomy])

        def cost(images: Tensor) -> Tensor:
            return torch.cat([pet.cost(images[:1].real), mri.cost(images[1:])])

        iterates = _iterates(pair, method, steps, settings)
        plan = Plan(((as_batch(channels), notes) for channels, notes in iterates), steps)
        unit = torch.cat(list(map(unless_blank, pair.units, (pet.measured, mri.measured))))
        images, histories = drive(plan, unit, cost, started)
        final = pet.result(images[:1].real), mri.result(images[1:])
    first, second = (
        Result(image[0].cpu().numpy().copy(), history, method, dict(settings))
        for image, history in zip(final, histories, strict=True)
    )
    return first, second


def _iterates(pair: Pair, method: str, steps: int, settings: dict[str, Any]) -> Iterator[Iterate]:
    coupling = float(settings.get("coupling", method in COUPLED))
    if "plain" in settings:
        return models.plain_model(pair, method, settings.get("lam", models.PLAIN_LAMBDA))
    smoothing = float(settings.get("smoothing", 1))
    rule = models.rule_for(pair, method, smoothing, settings.get("factors", {}))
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
    for name, factor in settings.get("factors", {}).items():
        if name not in models.FACTORS:
            raise ValueError(f"Unknown factor {name!r}. Choose from: {', '.join(models.FACTORS)}.")
        check_number(factor, name, positive=True)
    if check_number(settings.get("coupling", 1), "coupling") > 1:
        raise ValueError(f"coupling must be from 0 to 1, not {settings['coupling']!r}.")
    if "coupling" in settings and method not in COUPLED:
        raise ValueError(f"coupling is for {', '.join(COUPLED)}, not {method!r}.")
    if "plain" in settings and settings.keys() & {"coupling", "smoothing", "factors"}:
        raise ValueError("Plain mode takes lam, and neither coupling nor smoothing nor factors.")
    if "plain" in settings and method not in ("jstf", "jsddtf"):
        raise ValueError(f"Plain mode is for jstf and jsddtf, not {method!r}.")
    if "lam" in settings and "plain" not in settings:
        raise ValueError("lam needs plain=True. By default the threshold is set from the noise.")
