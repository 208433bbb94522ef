"""What the general methods do with each kind of scan: one row for each regime."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from recon_kit.methods.pam_settings import AUTHORS_MRI, AUTHORS_PET, Settings
from recon_kit.methods.rules.gaussian import PamRule
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import DataStep, Scan
from recon_kit.solvers.poisson import scaled_gradient_step


def _authors_pet_step(scan: PETScan, subsets: int) -> DataStep:
    """The step of Wu et al., which continues from the solver's last image."""
    if subsets == 1:
        return partial(scaled_gradient_step, scan)
    return partial(scan.subset_step, subsets=subsets)


class Regime(NamedTuple):
    network: str  # the shipped network that ``auto`` runs
    unrolled: str | None = None  # the network of ``unrolled``, if there is one
    # With ``plain=True``, PAM takes the settings and the data step of Wu et al.
    authors: Mapping[str, Settings] = AUTHORS_MRI
    plain_step: Callable[..., DataStep] = lambda scan, subsets: scan.data_step()


REGIMES = {
    "one coil": Regime("one-coil", "auto-mri"),
    "coils": Regime("mwcnn", "auto-mri"),
    "trajectory": Regime("mwcnn", "auto-mri"),
    "operator": Regime("mwcnn"),
    "pet": Regime("pet-denoiser", "auto-pet", AUTHORS_PET, _authors_pet_step),
    "image": Regime("pet-denoiser"),
    "other": Regime("mwcnn"),
}


def regime_of(scan: Scan) -> Regime:
    return REGIMES[scan.regime]


def default_settings(scan: Scan, method: str) -> Settings:
    """PAM's settings for a stacked scan whose image peaks near 1."""
    return PamRule.of(method, scan.regime).settings(scan)
