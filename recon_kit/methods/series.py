"""The frames of one slice as one unknown."""

from collections.abc import Sequence
from itertools import repeat
from typing import Any

from recon_kit.methods.denoisers import as_denoiser
from recon_kit.methods.driver import Plan, unannotated
from recon_kit.physics.scan import Scan
from recon_kit.priors.temporal import on_time_planes, tv_in_time
from recon_kit.solvers.plug_and_play import averaged_at_the_end, falling_levels, plug_and_play

SERIES_METHODS = ("auto", "tv")


def check_series(scans: Sequence[Scan], method: str) -> None:
    if method not in SERIES_METHODS:
        raise ValueError(f"series=True needs the method 'auto' or 'tv', and not {method!r}.")


def series_plan(method: str, scan: Scan, **options: Any) -> Plan:
    noise, start = scan.noise_level().min().clamp_min(0.002), scan.first_image()
    if method == "tv":
        weight = options.get("weight", 0.1 * noise)
        levels = repeat(noise.new_tensor(0.03))
        images = plug_and_play(
            start, scan.data_step(), tv_in_time(4), levels, lambda level: weight / level, 0, 1
        )
        return Plan(unannotated(images), options.get("iterations", 40))
    last = 2.2 * noise
    images = plug_and_play(
        start,
        lambda anchor, weight, _: scan.prox(anchor, weight, passes=8),  # type: ignore[call-arg]
        on_time_planes(as_denoiser(options.get("denoiser", "mwcnn"), start.device), 0.3),
        falling_levels(last.clamp_min(48 / 255), last, 10, 2),
        lambda level: 0.7 * (noise / level) ** 2,
        0.35,
        0.7,
    )
    return Plan(unannotated(averaged_at_the_end(images, 8)), 10)
