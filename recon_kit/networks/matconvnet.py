"""Denoisers from MatConvNet's DagNN and SimpleNN files, such as MWCNN, IRCNN and DnCNN."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from data_fetch import fetch, files_of
from recon_kit.matlab import read_mat
from recon_kit.networks.mwcnn import pad_to_multiple

BLACK, SPAN = 16 / 255, 219 / 255
LOSSES = ("loss", "dagnn.Loss")  # Only training uses these layers.
# MWCNN's four bands, from the pixels of a 2×2 block in reading order. The second and the third
# differ in order and sign from those of recon_kit.networks.mwcnn.
HAAR = torch.tensor([[1, 1, 1, 1], [-1, -1, 1, 1], [-1, 1, -1, 1], [1, -1, -1, 1]]) / 2

Struct = dict[str, Any]


def read_denoisers(path: Path) -> dict[float, nn.Module]:
    """The denoisers in a file, or in a folder of ``2.mat``, ``4.mat``, …, by their noise level.

    A file with one network does not state its level, which is then given as 0.
    """
    if path.is_dir():
        files = sorted(file for file in path.glob("*.mat") if file.stem.isdecimal())
        return {int(f.stem): network for f in files for network in read_denoisers(f).values()}
    try:
        with torch.inference_mode(False):
            networks = _networks(read_mat(path))
            for network in networks.values():
                network.eval().requires_grad_(False)
                if network(torch.zeros(1, 1, 16, 16)).shape != (1, 1, 16, 16):
                    raise ValueError("its output does not have the shape of its input")
    except Exception as error:  # A damaged file can fail in SciPy, h5py or torch, in many ways.
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} cannot be used as a MatConvNet denoiser: {cause}") from error
    return networks


def _networks(variables: Struct) -> dict[float, nn.Module]:
    if "CNNdenoiser" in variables:  # IRCNN's networks are for the levels 2, 4, and so on.
        return {2 * n: SimpleNN(each) for n, each in enumerate(variables["CNNdenoiser"], start=1)}
    net = variables["net"]
    return {0: DagNN(net) if "params" in net else SimpleNN(net["layers"])}


class SimpleNN(nn.Module):
    """A chain of layers that predicts the noise of an image in [0, 1]."""

    def __init__(self, layers: list[Struct]) -> None:
        super().__init__()
        kept = [each for each in layers if each["type"] not in LOSSES]
        self.layers = nn.Sequential(*(_layer(x["type"], x, x.get("weights", [])) for x in kept))

    def forward(self, noisy: Tensor, sigma: Tensor | None = None) -> Tensor:
        return noisy - self.layers(noisy)


class DagNN(nn.Module):
    """A graph of layers from the variable ``input`` to ``prediction``, the denoised image.

    One with wavelet layers is taken to be an MWCNN, whose images run from -2 to 2.
    """

    def __init__(self, net: Struct) -> None:
        super().__init__()
        values = {each["name"]: each["value"] for each in net["params"]}
        kept = [each for each in net["layers"] if each["type"] not in LOSSES]
        self.variables = [(each["inputs"], each["outputs"][0]) for each in kept]
        self.layers = nn.ModuleList(
            _layer(each["type"], each["block"] or {}, [values[name] for name in each["params"]])
            for each in kept
        )
        self.is_mwcnn = any(isinstance(layer, Haar) for layer in self.layers)

    def forward(self, noisy: Tensor, sigma: Tensor | None = None) -> Tensor:
        values = {"input": 4 * pad_to_multiple(noisy) - 2 if self.is_mwcnn else noisy}
        for layer, (inputs, output) in zip(self.layers, self.variables, strict=True):
            values[output] = layer(*(values[name] for name in inputs))
        image, (rows, cols) = values["prediction"], noisy.shape[-2:]
        return (image[..., :rows, :cols] + 2) / 4 if self.is_mwcnn else image


class Haar(nn.Module):
    """MWCNN's wavelet transform or its inverse. All channels of one band lie side by side."""

    def __init__(self, inverse: bool) -> None:
        super().__init__()
        self.inverse = inverse

    def forward(self, x: Tensor) -> Tensor:
        if self.inverse:
            pixels = torch.einsum("bp,nbcij->ncpij", HAAR.to(x), x.unflatten(1, (4, -1)))
            return functional.pixel_shuffle(pixels.flatten(1, 2), 2)
        pixels = functional.pixel_unshuffle(x, 2).unflatten(1, (-1, 4))
        return torch.einsum("bp,ncpij->nbcij", HAAR.to(x), pixels).flatten(1, 2)


class Sum(nn.Module):
    def forward(self, first: Tensor, *others: Tensor) -> Tensor:
        return sum(others, first)


def _layer(kind: str, options: Struct, arrays: list[Any]) -> nn.Module:
    def option(name: str, default: float) -> Any:
        values = np.unique(options.get(name, default))
        if len(values) != 1:
            raise ValueError(f"a {kind!r} layer has the unequal values {values} for {name!r}")
        return type(default)(values[0])

    weights = [torch.tensor(each, dtype=torch.float32) for each in arrays if len(each)]
    if kind in ("conv", "dagnn.Conv"):
        return _convolution(weights, option("stride", 1), option("pad", 0), option("dilate", 1))
    if kind in ("bnorm", "dagnn.BatchNorm"):
        return _batch_norm(*weights)
    if kind in ("relu", "dagnn.ReLU"):
        leak, in_place = option("leak", 0.0), kind == "relu"  # A graph may read the input again.
        return nn.LeakyReLU(leak, in_place) if leak else nn.ReLU(in_place)
    if kind in ("dagnn.DWT2HD", "dagnn.IWT2HD"):
        return Haar(inverse=kind == "dagnn.IWT2HD")
    if kind == "dagnn.Sum":
        return Sum()
    raise ValueError(f"it has a layer of type {kind!r}, which recon-kit cannot run")


def _convolution(weights: list[Tensor], stride: int, pad: int, dilate: int) -> nn.Module:
    # MATLAB's axes are (rows, cols, inputs, outputs), and it drops final axes of length one.
    rows, cols, inputs, outputs = (*weights[0].shape, 1, 1)[:4]
    layer = nn.Conv2d(inputs, outputs, (rows, cols), stride, pad, dilate)
    kernel = weights[0].reshape(rows, cols, inputs, outputs).permute(3, 2, 0, 1)
    bias = weights[1].ravel() if len(weights) > 1 else torch.zeros(outputs)
    layer.load_state_dict({"weight": kernel, "bias": bias})
    return layer.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def _batch_norm(gain: Tensor, bias: Tensor, moments: Tensor) -> nn.Module:
    mean, deviation = moments.T
    layer = nn.BatchNorm2d(len(mean), eps=1e-20)  # The deviation already includes MatConvNet's ε.
    statistics = {"running_mean": mean, "running_var": deviation.square()}
    layer.load_state_dict({"weight": gain.ravel(), "bias": bias.ravel(), **statistics})
    return layer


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
    wanted = [file for file in files_of("dncnn-weights") if file.stem == name]
    (path,) = fetch("dncnn-weights", only=wanted)
    # FDnCNN's first layer joins the noise level to the image. Its callers do that themselves.
    layers = [each for each in read_mat(path)["net"]["layers"] if each["type"] != "concat"]
    with torch.inference_mode(False):
        return SimpleNN(layers).layers.eval().requires_grad_(False)
