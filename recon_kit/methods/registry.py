"""Every ``method=``: what runs it, which scans it takes, and its options."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

from recon_kit.methods import baselines, constrained, end_to_end, similarity, split, variation
from recon_kit.methods.auto import auto
from recon_kit.methods.hybrid import hybrid
from recon_kit.methods.pam_settings import OPTIONS
from recon_kit.methods.plan import Plan
from recon_kit.physics.linear import LinearScan
from recon_kit.physics.scan import Scan


class Method(NamedTuple):
    plan: Callable[..., Plan]
    scans: tuple[str, ...]
    settings: Iterable[str] = ()  # those of PAM's settings that it takes as further options
    lacks: tuple[str, ...] = ()
    networks: tuple[str, ...] = ()  # the shipped ones that it may load, besides a ``denoiser``
    one_coil: bool = False  # on a Cartesian grid

    @property
    def options(self) -> list[str]:
        parameters = inspect.signature(self.plan).parameters.values()
        own = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
        return [name for name in (*own, *self.settings) if name not in self.lacks]

    def takes(self, scan: Scan) -> bool:
        return scan._kind in self.scans and not (self.one_coil and isinstance(scan, LinearScan))


def _one_coil(plan: Callable[..., Plan], *networks: str, lacks: tuple[str, ...] = ()) -> Method:
    return Method(plan, ("mri",), lacks=lacks, networks=networks, one_coil=True)


_ALL = ("mri", "pet", "rician")
_FRAME = ("mu", "lam", "threshold", "frame")
_LOOP = ("xi", "level", "first_level", "momentum", "iterations", "tolerance")
METHODS = {
    "auto": Method(auto, _ALL, networks=("auto-mri", "auto-pet", "mwcnn")),
    "pam": Method(partial(hybrid, "pam"), _ALL, OPTIONS),
    "ddtf": Method(partial(hybrid, "ddtf"), _ALL, OPTIONS, lacks=("xi", "denoiser")),
    "mwcnn": Method(partial(hybrid, "mwcnn"), _ALL, OPTIONS, lacks=_FRAME),
    "ircnn": Method(partial(hybrid, "ircnn", denoiser="ircnn"), ("mri", "pet"), OPTIONS, _FRAME),
    "tv": Method(variation.tv, ("mri", "pet")),
    "l1-l2": Method(variation.l1_l2, ("mri",)),
    "bm3d": Method(similarity.bm3d_mri, ("mri",), _LOOP),
    "pano": Method(similarity.pano, ("mri",), _LOOP),
    "admm": _one_coil(constrained.admm),
    "pnp-admm": _one_coil(constrained.pnp_admm),
    "unet": _one_coil(end_to_end.unet, "unet"),
    "admm-net": _one_coil(end_to_end.admm_net, "admm-net"),
    **{
        name: _one_coil(partial(split.split, name), name)
        for name in ("scae", "snlae", "gan", "scae-unsplit")
    },
    "split-identity": _one_coil(partial(split.split, "split-identity"), lacks=("weights",)),
    "zero-filled": Method(baselines.zero_filled, ("mri",)),
    "fbp": Method(baselines.fbp, ("pet",)),
    "em": Method(baselines.em, ("pet",)),
    "osem": Method(baselines.osem, ("pet",)),
}


def look_up(name: str, scans: Sequence[Any], options: Iterable[str]) -> Method:
    """The method, once it is known to suit these scans and to have these options."""
    if not isinstance(name, str) or name not in METHODS:
        raise ValueError(f"Unknown method {name!r}. Choose from: {', '.join(METHODS)}.")
    method = METHODS[name]
    for scan in scans:
        if not isinstance(scan, Scan):
            raise TypeError(
                f"reconstruct needs a scan, not {type(scan).__name__}. Wrap measured data in"
                " MRIScan, PETScan or RicianScan, or make a scan with simulate_mri or simulate_pet."
            )
        if not method.takes(scan):
            suitable = ", ".join(key for key, each in METHODS.items() if each.takes(scan))
            cause = ", since it needs one coil on a Cartesian grid" * (scan._kind in method.scans)
            raise ValueError(f"{name!r} is not for {scan!r}{cause}. Choose from: {suitable}.")
    for option in options:
        if option not in method.options:
            raise TypeError(
                f"Method {name!r} has no option {option!r}."
                f" Its options: {', '.join(method.options) or 'none'}."
                + (" For more control, use method='pam'." if name == "auto" else "")
            )
    return method
