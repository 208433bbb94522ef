"""What the general methods do with each kind of scan: one row for each regime."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from recon_kit.methods.driver import Plan
from recon_kit.methods.pam_settings import AUTHORS_MRI, AUTHORS_PET, Settings
from recon_kit.methods.rules import gaussian, poisson
from recon_kit.physics.scan import DataStep, Scan


@dataclass(frozen=True, kw_only=True)
class Regime:
    network: str  # the shipped network that ``auto`` runs
    auto: Callable[..., Plan] | None = (
        None  # (scan, denoiser, augment); None means that it runs ``pam``
    )
    unrolled: str | None = None  # the network of ``unrolled``; None means that it runs ``pam``
    pam: Mapping[str, gaussian.PamRule | poisson.PamRule]  # by the method's name
    tv: gaussian.TvRule | poisson.TvRule
    # With ``plain=True``, PAM takes the settings and the data step of Wu et al.
    authors: Mapping[str, Settings]
    plain_step: Callable[..., DataStep] = lambda scan, subsets: scan.data_step()


_OTHER = Regime(network="mwcnn", pam=gaussian.PAM_OTHER, tv=gaussian.TV_OTHER, authors=AUTHORS_MRI)
_OPERATOR = replace(_OTHER, pam=gaussian.PAM_OPERATOR, tv=gaussian.TV_LEAST_SQUARES)
_COILS = replace(
    _OPERATOR, auto=gaussian.AUTO_COILS.plan, unrolled="auto-mri", pam=gaussian.PAM_COILS
)
REGIMES = {
    "one coil": replace(
        _OPERATOR, network="one-coil", unrolled="auto-mri", pam=gaussian.PAM_ONE_COIL
    ),
    "coils": _COILS,
    "trajectory": replace(_COILS, auto=gaussian.AUTO_TRAJECTORY.plan),
    "operator": _OPERATOR,
    "pet": Regime(
        network="pet-denoiser",
        auto=poisson.AUTO.plan,
        unrolled="auto-pet",
        pam=poisson.PAM,
        tv=poisson.TV,
        authors=AUTHORS_PET,
        plain_step=poisson.papers_data_step,
    ),
    "image": replace(_OTHER, network="pet-denoiser", auto=gaussian.AUTO_IMAGE.plan),
    "other": _OTHER,
}


def regime_of(scan: Scan) -> Regime:
    return REGIMES[scan.regime]


def default_settings(scan: Scan, method: str) -> Settings:
    """PAM's settings for a stacked scan whose image peaks near 1."""
    return regime_of(scan).pam[method].settings(scan)  # type: ignore[arg-type]
