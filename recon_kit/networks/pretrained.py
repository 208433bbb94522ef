"""Networks on disk, as safetensors files with a versioned header, and the shipped weights."""

import copy
import json
import os
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from recon_kit.atomic import write_atomically
from recon_kit.loading import load
from recon_kit.networks.matconvnet import read_denoisers

Network = TypeVar("Network", bound=nn.Module)
# A file from `recon-kit train`, or None for the shipped weights.
WeightsFile = str | os.PathLike[str] | None

PACKAGE = Path(__file__).parents[1]
# A file can only name one of these classes, so it cannot make other code run.
ARCHITECTURES = {
    "admm-net": "recon_kit.papers.liu2018.networks:ADMMNet",
    "dncnn": "recon_kit.networks.ircnn:DnCNN",
    "gan": "recon_kit.papers.liu2018.networks:GAN",
    "ircnn": "recon_kit.networks.ircnn:IRCNN",
    "mwcnn-compact": "recon_kit.networks.mwcnn:CompactMWCNN",
    "mwcnn-paper": "recon_kit.networks.mwcnn:PaperMWCNN",
    "scae": "recon_kit.papers.liu2018.networks:SCAE",
    "snlae": "recon_kit.papers.liu2018.networks:SNLAE",
    "step": "recon_kit.networks.mwcnn:StepNetwork",
    "unet": "recon_kit.papers.ding2020.methods:UNet",
}
FORMAT_VERSION = 1


def shipped_file(name: str) -> Path:
    """The weights ``name``, from the core's folder or from a paper's."""
    if name not in _shipped_files():
        raise ValueError(f"No network named {name!r} comes with recon-kit.")
    return _shipped_files()[name]


def weights_file(model: str | os.PathLike[str]) -> Path:
    """The file for the name of a shipped network, or else the path ``model``."""
    shipped = _shipped_files()
    if isinstance(model, str) and model in shipped:
        return shipped[model]
    if not Path(model).exists():
        names = ", ".join(sorted(shipped))
        raise ValueError(f"{str(model)!r} is neither a file nor a shipped network ({names}).")
    return Path(model)


def save_network(network: nn.Module, path: str | Path, **notes: Any) -> None:
    """Write the weights with their architecture. ``level=`` marks a single-level denoiser."""
    names = {load(kind): name for name, kind in ARCHITECTURES.items()}
    if type(network) not in names:
        raise TypeError(
            f"Only recon-kit's own networks can be saved, not {type(network).__name__}."
        )
    description = {"architecture": names[type(network)], "config": network.config, "notes": notes}
    write_tensors(Path(path), network.state_dict(), {"kind": "network", **description})


def load_network(path: str | os.PathLike[str]) -> nn.Module:
    """The network in a file from :func:`save_network`, or the bank in a folder of such files.

    ``path`` may also be the name of a shipped network, a MatConvNet denoiser's ``.mat`` file, or a
    folder of those. Each call returns a new module on the CPU, in evaluation mode. Its weights are
    frozen until you call ``requires_grad_()``.
    """
    path = weights_file(path)
    if not path.is_dir():
        return Bank(read_denoisers(path)) if path.suffix.lower() == ".mat" else _read(path)[0]
    members = [_read(file) for file in sorted(path.glob("[!.]*.safetensors"))]
    by_level = {notes["level"]: network for network, notes in members if notes.get("level")}
    by_level = by_level or read_denoisers(path)
    if not by_level:
        raise ValueError(
            f"{path} holds no single-level denoisers. Name one file, or a folder of MatConvNet"
            " files that are named by their levels, such as 2.mat and 4.mat. Or make a bank with"
            " `recon-kit train mwcnn-bank`."
        )
    return Bank(by_level)


@cache
def shipped_network(name: str, device: torch.device) -> nn.Module:
    """A shipped network. All callers share it, so use :func:`load_network` to train a copy."""
    with torch.inference_mode(False):
        return load_network(shipped_file(name)).to(device)


def trained_network(
    name: str, kind: type[Network], weights: WeightsFile, device: torch.device
) -> Network:
    """The shipped network ``name``, or a user's ``weights``, which must be of the same ``kind``."""
    network = shipped_network(name, device) if weights is None else load_network(weights)
    if not isinstance(network, kind):
        raise ValueError(f"{weights} is not a network made by `recon-kit train {name}`.")
    return network.to(device)


def training_notes(name: str) -> dict[str, Any]:
    """The notes on a shipped network's training: ``steps``, ``minutes`` and ``curve``."""
    return read_tensors(shipped_file(name))[1]["notes"]


def on_device(network: Network, device: torch.device) -> Network:
    """``network`` in evaluation mode and float32 on ``device``: a copy, if that would change it."""
    kinds = {(weight.device.type, weight.dtype) for weight in network.parameters()}
    if network.training or kinds - {(device.type, torch.float32)}:
        return copy.deepcopy(network).to(device, torch.float32).eval()
    return network


class Bank(nn.Module):
    """Single-level denoisers. Each image goes to the one whose level is nearest to its sigma."""

    def __init__(self, by_level: dict[float, nn.Module]) -> None:
        super().__init__()
        self.levels = list(by_level)
        self.members = nn.ModuleList(by_level.values())
        self.eval()

    def forward(self, noisy: Tensor, sigma: Tensor) -> Tensor:
        distances = (255 * sigma.reshape(-1, 1) - sigma.new_tensor(self.levels)).abs()
        nearest = distances.argmin(1).expand(len(noisy)).tolist()
        pairs = zip(nearest, noisy.split(1), strict=True)
        return torch.cat(
            [self.members[n](x, sigma.new_tensor(self.levels[n] / 255)) for n, x in pairs]
        )


def _shipped_files() -> dict[str, Path]:
    return {file.stem: file for file in PACKAGE.glob("**/weights/*.safetensors")}


def _read(path: Path) -> tuple[nn.Module, dict[str, Any]]:
    tensors, description = read_tensors(path)
    try:
        with torch.device("meta"):  # This allocates no memory, even if the header is wrong.
            network = load(ARCHITECTURES[description["architecture"]])(**description["config"])
        network.load_state_dict(tensors, assign=True)
    except (KeyError, TypeError, ValueError, IndexError, RuntimeError) as error:
        raise ValueError(
            f"{path} does not hold a finished network. If it is a training checkpoint, use the"
            " .safetensors file that the run writes at its end."
        ) from error
    network.to(dtype=torch.float32, memory_format=torch.channels_last)  # type: ignore[call-overload]
    return network.eval().requires_grad_(False), description.get("notes", {})


def write_tensors(path: Path, tensors: dict[str, Tensor], description: dict[str, Any]) -> None:
    header = {"recon_kit": json.dumps({"format_version": FORMAT_VERSION, **description})}
    packed = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    write_atomically(path, save(packed, header))


def read_tensors(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    try:
        with safe_open(path, "pt") as file:
            description = json.loads((file.metadata() or {})["recon_kit"])
            version = int(description["format_version"])
            names = file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is not a whole safetensors file written by recon-kit ({error})."
            " Pickled checkpoints (.pth, .pt) are never opened, since they can run code. If you"
            " trust one, load it yourself and pass the network as the denoiser: docs/recipes.md"
            ' shows how, under "deepinv\'s denoiser and operator in recon-kit".'
        ) from error
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}. Upgrade recon-kit to read it.")
    return tensors, description
