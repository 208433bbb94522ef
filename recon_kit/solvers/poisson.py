"""Iterations for the Poisson likelihood: EM, and the paper's projected scaled gradient step."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, fft
from torch.nn import functional

from recon_kit.physics.batch import total
from recon_kit.physics.fourier import PLANE
from recon_kit.physics.operator import conjugate_gradients
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.pet.system_matrix import FWHM_PER_SIGMA, SystemMatrix
from recon_kit.physics.scan import DataStep

HALVINGS = 12
MAX_FIT_PASSES = 200
MIN_TRANSFER = 0.3  # limits the preconditioner's deblurring, which would ring at edges
MIN_COUNTS = 0.05  # A ray is weighted as if it had at least this share of the mean counts.
SIDE_LOBE = 0.2  # the depth of a ring, as a share of what deblurring added to the peak
MIN_BLUR = 0.8  # pixels; even without a blur, a few passes of conjugate gradients ring
RING_REACH = 2  # in widths of the blur


def em(scan: PETScan, start: Tensor, subsets: int = 1) -> Iterator[Tensor]:
    """Shepp and Vardi's EM; with several subsets, Hudson and Larkin's OSEM.

    It raises the Poisson likelihood of the counts, from an image ``start`` that is positive.
    """
    image = start
    while True:
        image = scan.prox(image, 0.0, image, passes=1, subsets=subsets)
        yield image


def scoring_step(scan: PETScan, passes: int | Tensor) -> DataStep:
    """Fisher's scoring: least squares, with each ray weighted by one over its expected counts.

    A few ``passes`` of preconditioned conjugate gradients reach fine detail for which EM needs
    hundreds. The expected counts come from the anchor, so a ray's own noise does not bias its
    weight. The penalty weight may differ from pixel to pixel, and the result may be negative.
    """
    system, side = scan.operator, max(scan.shape)
    mean_counts = total(scan.measured).clamp_min(1) / scan.measured[0].numel()
    # A hot organ raises the mean far above the counts of a ray through tissue of 0.5.
    floor = MIN_COUNTS * mean_counts.minimum(scan.gain / 2)
    down = fft.fftfreq(scan.shape[0], device=floor.device)
    across = fft.rfftfreq(scan.shape[1], device=floor.device)
    frequency = torch.hypot(down[:, None], across)
    # AᵀA filters by 1/frequency, up to the highest frequency that the angles resolve.
    resolved = 2 * len(scan.geometry.angles) / (torch.pi * side)
    transfer = torch.exp(-((2 * torch.pi * scan.psf / FWHM_PER_SIGMA * frequency) ** 2))
    transfer = transfer.clamp_min(MIN_TRANSFER)
    response = transfer / (torch.pi * side * frequency.clamp(0.5 / side, resolved))
    middle = 10 / (torch.pi * side)  # the response at a tenth of a cycle per pixel
    factors = 1 if scan.factors is None else scan.factors

    def step(anchor: Tensor, weight: float | Tensor, start: Tensor) -> Tensor:
        precision = scan.gain / (scan.mean_counts(anchor.detach().relu()) + floor)
        residual = (scan.measured - scan.background_counts) / scan.gain - system.forward(start)
        information = scan.projector.adjoint(precision * factors**2)
        # The preconditioner is a filter that suits a typical pixel, and a scale for each pixel.
        fixed_weight = weight.detach() if isinstance(weight, Tensor) else weight
        diagonal = information * middle + fixed_weight
        importance = (anchor.detach().relu() + 1e-6) / diagonal
        typical_information, typical_weight = (
            total(importance * each) / total(importance) for each in (information, fixed_weight)
        )
        inverse = (typical_information * response + typical_weight).reciprocal()
        scale = ((typical_information * middle + typical_weight) / diagonal).sqrt()
        return start + conjugate_gradients(
            lambda image: system.adjoint(precision * system.forward(image)) + weight * image,
            system.adjoint(precision * residual) + weight * (anchor - start),
            passes,
            lambda image: scale * fft.irfft2(inverse * fft.rfft2(scale * image), scan.shape),
        )

    return step


def ring_limiter(scan: PETScan, tissue: float | Tensor) -> Callable[[Tensor], Tensor]:
    """A function that fills the dark ring which undoing the blur leaves around a hot source.

    Early EM has no such ring, so its lowest value nearby is a floor. A pixel below that floor is
    raised, by at most what ringing explains. Ringing far below the ``tissue`` is left as it is.
    """
    width = max(scan.psf, MIN_BLUR)
    reach, system = math.ceil(RING_REACH * width), SystemMatrix(scan.projector, None, width)

    def highest_nearby(image: Tensor) -> Tensor:
        image = functional.max_pool2d(image, (2 * reach + 1, 1), 1, (reach, 0))
        return functional.max_pool2d(image, (1, 2 * reach + 1), 1, (0, reach))

    floor = -highest_nearby(-scan.first_image())

    def limited(image: Tensor) -> Tensor:
        blurred = system.blurred(image.detach())
        ringing = SIDE_LOBE * highest_nearby(blurred - system.blurred(blurred)).relu()
        return image + (floor - image).relu().minimum(ringing**2 / (ringing + tissue))

    return limited


def scaled_gradient_step(
    scan: PETScan, anchor: Tensor, weight: float | Tensor, start: Tensor, step: float = 0.5
) -> Tensor:
    """One step of Eq. 19–21 on Eq. 17, halved for any image whose objective it would raise."""

    def value(image: Tensor) -> Tensor:
        return scan.cost(image) + (weight / 2 * (image - anchor).square()).sum(PLANE)

    sensitivity = scan.operator.sensitivity
    gradient = scan.adjoint(1 - scan.measured / scan.mean_counts(start)) + weight * (start - anchor)
    direction = torch.where(sensitivity > 0, start / sensitivity, 0) * gradient
    before = value(start)
    for _ in range(HALVINGS):
        image = (start - step * direction).relu()
        worse = (value(image) > before)[..., None, None]
        if not worse.any():
            break
        direction = torch.where(worse, direction / 2, direction)
    return torch.where(worse, start, image)


def fit_to_noise(scan: PETScan, image: Tensor) -> Iterator[Tensor]:
    """OSEM from ``image``, for as long as its χ² is higher than the noise explains."""

    def excess(image: Tensor) -> Tensor:
        mean = scan.mean_counts(image)
        expected = total(mean / (mean + 1)) + 1
        found = total((scan.measured - mean).square() / (mean + 1))
        return found / (1.02 * expected + 3 * (2 * expected).sqrt())  # three standard deviations

    misfit = excess(image)
    active = misfit > 1
    for _ in range(MAX_FIT_PASSES):
        if not active.any():
            return
        # EM cannot change a zero, so raise the pixels whose gradient says that they are too dark.
        wanted = scan.adjoint(scan.measured / scan.mean_counts(image)) > scan.operator.sensitivity
        revived = image.clamp_min(1e-3 * wanted * scan.flat_image())
        candidate = scan.prox(revived, 0.0, revived, passes=1, subsets=scan.subsets)
        before, misfit = misfit, excess(candidate)
        # Counts that no image explains, such as an undeclared background, stop the descent.
        active &= misfit < 0.998 * before
        image = torch.where(active, candidate, image)
        active &= misfit > 1
        yield image
