"""The public DnCNN weights (Zhang et al. 2017), downloaded and read as torch networks."""

from functools import cache

import torch
from torch import Tensor, nn

from data_fetch import fetch, files_of

BLACK, SPAN = 16 / 255, 219 / 255


class BlindDnCNN(nn.Module):
    """DnCNN3, which judges the noise itself. It takes images in [0, 1].

    It learned from the luminance of photographs, which runs from 16 to 235 of 255. It draws false
    texture on anything darker, so we move the image into that range and back.
    """

    def __init__(self) -> None:
        super().__init__()
        self.layers = public_layers("DnCNN3")
        self.eval()

    def forward(self, noisy: Tensor, sigma: Tensor | None = None) -> Tensor:
        return noisy - self.layers(BLACK + SPAN * noisy) / SPAN


@cache
def public_layers(name: str) -> nn.Sequential:
    """The convolutions and ReLUs of "DnCNN3", "sigma=25" or "FDnCNN_gray"."""
    import h5py

    layers: list[nn.Module] = []
    wanted = [file for file in files_of("dncnn-weights") if file.stem == name]
    (path,) = fetch("dncnn-weights", only=wanted)
    with h5py.File(path) as file, torch.inference_mode(False):
        for reference in file["net/layers"][()].ravel():
            layer = file[reference]
            if "".join(map(chr, layer["type"][()].ravel())) != "conv":
                continue
            kernel, bias = (torch.tensor(file[r][()]) for r in layer["weights"][()].ravel())
            kernel = kernel.reshape(bias.numel(), -1, 3, 3).transpose(2, 3)
            convolution = nn.Conv2d(kernel.shape[1], kernel.shape[0], 3, padding=1)
            convolution.load_state_dict({"weight": kernel, "bias": bias.ravel()})
            layers += [convolution, nn.ReLU(inplace=True)]
        network = nn.Sequential(*layers[:-1]).eval().requires_grad_(False)
        return network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
