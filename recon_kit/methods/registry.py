"""Every ``method=``: what runs it, which scans it takes, and its options."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from recon_kit.loading import load
from recon_kit.methods.driver import Plan
from recon_kit.methods.result import DECISIONS
from recon_kit.methods.rules import OPTIONS, REGIMES
from recon_kit.physics.scan import Scan

# These are sets of the scans' regimes.
_ONE_COIL, _GRID, _PET = ("one coil",), ("one coil", "coils"), ("pet",)
_GAUSSIAN = (*_GRID, "trajectory", "operator")
_ALL = tuple(REGIMES)
_IN_WORDS = {
    _ONE_COIL: "MRI with one coil on a Cartesian grid",
    _GRID: "MRI on a Cartesian grid",
    _GAUSSIAN: "MRI, or an operator with Gaussian noise",
    _PET: "PET",
    _ONE_COIL + _PET: "PET, or MRI with one coil on a Cartesian grid",
}


class Method(NamedTuple):
    """``function`` makes a :class:`Plan` from a stacked scan whose image peaks near 1."""

    function: str  # as "module:name", which is loaded on first use
    regimes: tuple[str, ...]  # of the scans that it takes
    variant: str | None = None  # its first argument, if one function serves several methods
    real_only: bool = False  # whether it needs a real image
    settings: Iterable[str] = ()  # those of PAM's settings that it takes as further options
    lacks: tuple[str, ...] = ()  # options of the function that this method does not have
    network: str | None = None  # the shipped one, unless its plan reports what it runs

    @property
    def plan(self) -> Callable[..., Plan]:
        function = load(self.function)
        return function if self.variant is None else partial(function, self.variant)

    @property
    def options(self) -> list[str]:
        return [name for name in (*self.defaults, *self.settings) if name not in self.lacks]

    @property
    def defaults(self) -> dict[str, Any]:
        parameters = inspect.signature(self.plan).parameters.values()
        return {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}

    def settings_with(self, chosen: Mapping[str, Any]) -> dict[str, Any]:
        """Each option that has a value: its default, or what the method has ``chosen``."""
        values = self.defaults | dict(chosen)
        return {name: values[name] for name in self.options if values.get(name) is not None}

    def takes(self, scan: Scan) -> bool:
        return scan.regime in self.regimes and (scan.real or not self.real_only)


_CORE, _WU = "recon_kit.methods.", "recon_kit.papers.wu2024.methods:"
_DING, _LIU = "recon_kit.papers.ding2020.methods:", "recon_kit.papers.liu2018.methods:"
_HYBRID = Method(_CORE + "hybrid:hybrid", _ALL, settings=OPTIONS)
_FRAME = ("mu", "lam", "threshold", "frame")
_LOOP = ("xi", "level", "first_level", "momentum", "dual", "iterations", "tolerance")
METHODS = {
    "auto": Method(_CORE + "auto:auto", _ALL),
    "unrolled": Method(_CORE + "auto:unrolled", _ALL),
    "pam": _HYBRID._replace(variant="pam"),
    "ddtf": _HYBRID._replace(variant="ddtf", lacks=("xi", "denoiser", "augment")),
    "mwcnn": _HYBRID._replace(variant="mwcnn", lacks=_FRAME),
    "ircnn": Method(_WU + "ircnn", _ALL, settings=OPTIONS, lacks=_FRAME),
    "wu2024": Method(
        "recon_kit.papers.wu2024.methods:wu2024",
        _ONE_COIL + _PET,
        real_only=True,
        network="mwcnn",
        settings=("xi", "mu", "lam", "level", "level_gain", "iterations", "tolerance"),
    ),
    "tv": Method(_CORE + "baselines:tv", _ALL),
    "rdp": Method(_CORE + "baselines:rdp", _PET),
    "l1-l2": Method(_WU + "l1_l2", _GAUSSIAN),
    "bm3d": Method(_WU + "bm3d_mri", _GAUSSIAN, settings=_LOOP),
    "pano": Method(_WU + "pano", _GAUSSIAN, settings=_LOOP),
    "admm": Method(_DING + "admm", _ONE_COIL),
    "pnp-admm": Method(_DING + "pnp_admm", _GRID, network="dncnn"),
    "unet": Method(_DING + "unet", _ONE_COIL, network="unet"),
    "unet-stretched": Method(
        _DING + "unet_stretched", _ONE_COIL, real_only=True, network="unet-stretched"
    ),
    "admm-net": Method(_LIU + "admm_net", _ONE_COIL, network="admm-net"),
    **{
        name: Method(_LIU + "split", _ONE_COIL, name, network=name)
        for name in ("scae", "snlae", "gan", "scae-unsplit")
    },
    "split-identity": Method(_LIU + "split", _ONE_COIL, "split-identity", lacks=("weights",)),
    "zero-filled": Method(_CORE + "baselines:zero_filled", _GAUSSIAN),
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
            needs = _IN_WORDS[method.regimes]
            if method.real_only:
                needs += ", and a real image (real=True)"
            raise ValueError(
                f"{name!r} is not for {scan!r}, since it needs {needs}. Choose from: {suitable}."
            )
    for option in options:
        if option in DECISIONS:
            raise TypeError(
                f"{option} is not an option: a result's settings only record it."
                + (" To give the noise, make the scan with it." if option == "noise" else "")
            )
        if option not in method.options:
            raise TypeError(
                f"Method {name!r} has no option {option!r}."
                f" Its options: {', '.join(method.options) or 'none'}."
                + (" For more control, use method='pam'." if name == "auto" else "")
            )
    return method
