"""Networks on disk: safetensors files, with a versioned JSON description in their header."""

import json
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from recon_kit.atomic import write_atomically

FORMAT_VERSION = 1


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
