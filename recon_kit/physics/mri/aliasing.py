"""How much signal lies in the samples that a scan left out."""

from torch import Tensor

from recon_kit.physics.batch import total
from recon_kit.physics.fourier import blur
from recon_kit.physics.scan import Scan


def aliasing_size(scan: Scan) -> Tensor:
    """An estimate of the root-mean-square error of zero filling, for an image that peaks near 1."""
    coverage, spectrum = scan.operator.known_spectrum(scan.measured)
    known = (coverage > 0).float() if scan.operator.exact else coverage
    return missing_signal(spectrum, sampling_density(known))


def sampling_density(known: Tensor) -> Tensor:
    """The share of the frequencies around each one that are ``known``."""
    return blur(known, max(known.shape[-2:]) / 40).clamp(0.1, 1)


def missing_signal(spectrum: Tensor, density: Tensor) -> Tensor:
    """It assumes that a missing sample is as strong as the measured samples around it."""
    energy = total(spectrum.abs().square() * (1 / density - 1))
    return (energy / spectrum.shape[-2:].numel()).sqrt().clamp(3e-3, 0.15)
