"""Every ``method=``: what runs it, which scans it takes, and its options."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

from recon_kit.loading import load
from recon_kit.methods.driver import Plan
from recon_kit.methods.pam_settings import OPTIONS
from recon_kit.physics.scan import Scan

_MRI, _PET = ("mri",), ("pet",)
_ALL = ("mri", "pet", "rician", "finished", "custom")
_ONE_COIL, _GRID = "one coil on a Cartesian grid", "a Cartesian grid"
_REAL = "a real image (real=True), and for MRI one coil on a Cartesian grid"
_NEEDS: dict[str, Callable[[Any], bool]] = {
    _GRID: lambda scan: scan.sampled_on == "grid",
    _ONE_COIL: lambda scan: scan.sampled_on == "grid" and scan.measured.ndim == 2,
    _REAL: lambda scan: scan.kind == "pet" or (scan.real and _NEEDS[_ONE_COIL](scan)),
}


class Method(NamedTuple):
    """``function`` makes a :class:`Plan` from a stacked scan whose image peaks near 1."""

    function: str  # as "module:name", which is loaded on first use
    kinds: tuple[str, ...]  # of the scans that it takes
    needs: str | None = None  # a further condition on them
    variant: str | None = None  # its first argument, if one function serves several methods
    settings: Iterable[str] = ()  # those of PAM's settings that it takes as further options
    lacks: tuple[str, ...] = ()  # options of the function that this method does not have
    # The shipped networks that it loads besides a ``denoiser``, or a function of the scan for them.
    networks: tuple[str, ...] | str = ()

    @property
    def plan(self) -> Callable[..., Plan]:
        return partial(load(self.function), *[self.variant] * (self.variant is not None))

    @property
    def options(self) -> list[str]:
        parameters = inspect.signature(self.plan).parameters.values()
        own = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
        return [name for name in (*own, *self.settings) if name not in self.lacks]

    def takes(self, scan: Scan) -> bool:
        return scan.kind in self.kinds and (self.needs is None or _NEEDS[self.needs](scan))

    def networks_for(self, scan: Scan) -> tuple[str, ...]:
        return load(self.networks)(scan) if isinstance(self.networks, str) else self.networks


_CORE, _WU = "recon_kit.methods.", "recon_kit.papers.wu2024.baselines:"
_DING, _LIU = "recon_kit.papers.ding2020.methods:", "recon_kit.papers.liu2018.methods:"
_HYBRID = Method(_CORE + "hybrid:hybrid", _ALL, settings=OPTIONS)
_FRAME = ("mu", "lam", "threshold", "frame")
_LOOP = ("xi", "level", "first_level", "momentum", "iterations", "tolerance")
METHODS = {
    "auto": Method(_CORE + "auto:auto", _ALL, networks=_CORE + "auto:networks_of"),
    "unrolled": Method(_CORE + "unrolled:unrolled", _ALL, networks=_CORE + "unrolled:networks_of"),
    "pam": _HYBRID._replace(variant="pam"),
    "ddtf": _HYBRID._replace(variant="ddtf", lacks=("xi", "denoiser")),
    "mwcnn": _HYBRID._replace(variant="mwcnn", lacks=_FRAME),
    "ircnn": Method(_WU + "ircnn", _ALL, settings=OPTIONS, lacks=_FRAME),
    "wu2024": Method(
        "recon_kit.papers.wu2024.released:wu2024",
        ("mri", "pet"),
        _REAL,
        settings=("xi", "mu", "lam", "level_gain", "iterations", "tolerance"),
    ),
    "tv": Method(_CORE + "variation:tv", _ALL),
    "l1-l2": Method(_WU + "l1_l2", _MRI),
    "bm3d": Method(_WU + "bm3d_mri", _MRI, settings=_LOOP),
    "pano": Method(_WU + "pano", _MRI, settings=_LOOP),
    "admm": Method(_DING + "admm", _MRI, _ONE_COIL),
    "pnp-admm": Method(_DING + "pnp_admm", _MRI, _GRID),
    "unet": Method(_DING + "unet", _MRI, _ONE_COIL, networks=("unet",)),
    "unet-stretched": Method(_DING + "unet_stretched", _MRI, _REAL, networks=("unet-stretched",)),
    "admm-net": Method(_LIU + "admm_net", _MRI, _ONE_COIL, networks=("admm-net",)),
    **{
        name: Method(_LIU + "split", _MRI, _ONE_COIL, name, networks=(name,))
        for name in ("scae", "snlae", "gan", "scae-unsplit")
    },
    "split-identity": Method(_LIU + "split", _MRI, _ONE_COIL, "split-identity", lacks=("weights",)),
    "zero-filled": Method(_CORE + "baselines:zero_filled", _MRI),
    "fbp": Method(_CORE + "baselines:fbp", _PET),
    "em": Method(_CORE + "baselines:em", _PET),
    "osem": Method(_CORE + "baselines:osem", _PET),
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
            cause = f", since it needs {method.needs}" * (scan.kind in method.kinds)
            raise ValueError(f"{name!r} is not for {scan!r}{cause}. Choose from: {suitable}.")
    for option in options:
        if option not in method.options:
            raise TypeError(
                f"Method {name!r} has no option {option!r}."
                f" Its options: {', '.join(method.options) or 'none'}."
                + (" For more control, use method='pam'." if name == "auto" else "")
            )
    return method
