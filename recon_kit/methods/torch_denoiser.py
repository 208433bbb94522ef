"""Our denoising networks as an ordinary torch module, for other people's solvers."""

import os

import torch
from torch import Tensor, nn

from recon_kit.methods.denoisers import by_parts, on_images
from recon_kit.networks.ircnn import IRCNN
from recon_kit.networks.mwcnn import CompactMWCNN, PaperMWCNN
from recon_kit.networks.pretrained import Bank, load_network

SMALLEST_SIGMA = 1e-12  # The networks divide by sigma.


class TorchDenoiser(nn.Module):
    """A trainable copy of a denoiser: "mwcnn", "ircnn", "dncnn", or the path of trained weights.

    Gradients reach the images, ``sigma`` and the weights, which are in ``self.network``.
    A complex image is denoised as two real ones after its smooth phase is removed, and
    the gradients treat that phase as a constant. Autocast and the type of the weights or images do
    not change the precision of the arithmetic; the result has the images' type.

    >>> TorchDenoiser()(torch.rand(3, 2, 16, 16), 0.1).shape
    torch.Size([3, 2, 16, 16])
    """

    def __init__(self, model: str | os.PathLike[str] = "mwcnn") -> None:
        super().__init__()
        self.network = load_network(model).requires_grad_()
        if not isinstance(self.network, CompactMWCNN | PaperMWCNN | IRCNN | Bank):
            raise ValueError(f"{model} holds no denoiser. Pass it as weights= to its own method.")
        self.eval()

    def forward(self, images: Tensor, sigma: float | Tensor) -> Tensor:
        """Remove Gaussian noise of standard deviation ``sigma``, in the images' units.

        ``images`` is real or complex, of shape (batch, rows, cols) or (batch, 1, rows, cols). Or it
        is (batch, 2, rows, cols), with the real and imaginary parts as channels. ``sigma`` is
        one number, or one for each image.
        """
        channels = images.shape[1] if images.ndim == 4 else 1
        if channels == 2 and images.is_floating_point():
            denoised = self.forward(torch.complex(*images.float().unbind(1)), sigma)
            return torch.stack([denoised.real, denoised.imag], dim=1).to(images.dtype)
        is_integer = not (images.is_floating_point() or images.is_complex())
        if images.ndim not in (3, 4) or channels != 1 or is_integer:
            raise ValueError(
                "The images must be a float or complex batch, of shape (batch, rows, cols) or"
                " (batch, 1, rows, cols), or have two float channels for the real and imaginary"
                f" parts. These are {images.dtype} of shape {tuple(images.shape)}."
            )
        sigmas = torch.as_tensor(sigma).to(images.device, torch.float32).reshape(-1, 1, 1)
        if len(sigmas) not in (1, len(images)) or not (sigmas >= 0).all():
            raise ValueError("sigma must be one number, or one for each image, and at least 0.")
        sigmas = sigmas.clamp_min(SMALLEST_SIGMA).expand(len(images), 1, 1)
        batch = images.flatten(0, -3).to(torch.complex64 if images.is_complex() else torch.float32)
        # The network chooses which of its layers can bear 16 bits, so the caller's choice is off.
        with torch.autocast(images.device.type, enabled=False):
            denoised = by_parts(on_images(self._in_float32))(batch, sigmas)
        return denoised.reshape(images.shape).to(images.dtype)

    def _in_float32(self, images: Tensor, sigmas: Tensor) -> Tensor:
        """Run the network as it was trained, whatever type its weights have been cast to."""
        state = self.network.state_dict(keep_vars=True)
        cast = {
            name: value.float()
            for name, value in state.items()
            if value.is_floating_point() and value.dtype != torch.float32
        }
        return torch.func.functional_call(self.network, cast, (images, sigmas))
