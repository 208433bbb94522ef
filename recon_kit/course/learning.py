"""The exercises of labs 09 and 10."""

from typing import Any

import numpy as np

from recon_kit.arrays import Array
from recon_kit.course.judges import Exercise, Wrong, call, function, prediction
from recon_kit.data.builtin import example_image
from recon_kit.data.public import resized
from recon_kit.data.simulation import simulate_mri
from recon_kit.methods.reconstruction import reconstruct
from recon_kit.metrics import psnr
from recon_kit.physics.masks import radial_mask


def _ball_inputs(rng: np.random.Generator) -> tuple[Array, float]:
    """The seeds of the trials give points both inside and outside."""
    z = rng.normal(size=(4, 5)) + 1j * rng.normal(size=(4, 5))
    return z, 20.0 if z[0, 0].real > 0.3 else 2.0


def _step_inputs(rng: np.random.Generator) -> tuple[Array, Array, Array, float]:
    refined, z, b = rng.normal(size=(3, 4, 5))
    return refined, z, b, 0.7


def _own_denoiser(answer: Any) -> str:
    head = resized(example_image(), (80, 80))
    scan = simulate_mri(head, radial_mask(head.shape, acceleration=4), 0.01)
    call(answer, head, 0.05, shape=head.shape)
    mine = reconstruct(
        scan, "pnp-admm", denoiser=answer, level=0.05 * 255, plain=True, iterations=60
    )
    lead = psnr(mine.image, head) - psnr(reconstruct(scan, "admm").image, head)
    if lead < 1:
        raise Wrong(
            f"You are {lead:+.2f} dB from M1, and need +1. A linear filter cannot keep edges and"
            " remove artefacts. One basis leaves blocks, which averaging over shifts removes."
        )
    return f"You are {lead:+.2f} dB above M1."


def _own_refiner(answer: Any) -> str:
    def pair(name: str) -> tuple[Array, Array]:
        truth = resized(example_image(name), (96, 96))
        return simulate_mri(truth, radial_mask(truth.shape, acceleration=3), 0.1).initial(), truth

    given, truth = pair("head")
    gain = psnr(call(answer, *pair("brain-t1"), given, shape=given.shape), truth)
    gain -= psnr(given, truth)
    if gain < 1:
        raise Wrong(
            f"You gain {gain:+.2f} dB, and need +1. Predict each true pixel from its neighbourhood"
            " in the rough image, and fit that rule to the pair."
        )
    return f"You gain {gain:+.2f} dB, on an image that your rule has not seen."


# fmt: off
EXERCISES = {
    "noise ball": function(
        lambda z, radius: z * min(1, radius / np.linalg.norm(z)),
        _ball_inputs,
        {
            "A point inside the ball must stay where it is.":
                lambda z, radius: z * radius / np.linalg.norm(z),
            "The ball bounds the length of the whole array, not each sample.":
                lambda z, radius: z * np.minimum(1, radius / abs(z)),
            "For a matrix, norm(z, 2) is the largest singular value. Leave the 2 out.":
                lambda z, radius: z * min(1, radius / np.linalg.norm(z, 2)),
        },
    ),
    "new mask": prediction("c", {
        "a": "The U-Net never sees the mask. It has learned which way the artefacts run.",
        "b": "The denoiser never saw any mask in training, so it has none to miss.",
        "c": "Plug-and-play reads the mask from the scan. The U-Net has it baked into its weights.",
    }),
    "own denoiser": Exercise(_own_denoiser),
    "consensus": function(
        lambda refined, z, b, rho: (refined + rho * (z - b)) / (1 + rho),
        _step_inputs,
        {
            "The second term is least at x = z − b, not z + b.":
                lambda refined, z, b, rho: (refined + rho * (z + b)) / (1 + rho),
            "ρ weights the data's side, not the network's.":
                lambda refined, z, b, rho: (rho * refined + z - b) / (1 + rho),
            "Divide by the sum of the two weights.":
                lambda refined, z, b, rho: refined + rho * (z - b),
        },
    ),
    "small rho": prediction("b", {
        "a": "The training images do improve, but with a help that no real scan gives: the truth.",
        "b": "The update of x sees the truth. Left free, it copies the answer into the question.",
        "c": "ρ is all that ties x to the data, so it matters a great deal.",
    }),
    "own refiner": Exercise(_own_refiner),
}
# fmt: on
