"""Our own ``.npz`` format for scans and results. docs/files.md describes it."""

import json
import numbers
import os
import zipfile
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from recon_kit.arrays import as_array
from recon_kit.io.containers import npz_variables
from recon_kit.io.reading import PathLike, naming
from recon_kit.methods.result import Result, as_history
from recon_kit.physics.mri.rician import RicianScan
from recon_kit.physics.mri.scans import MRIScan, NonCartesianScan
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.reconstructed import CorrelatedImage
from recon_kit.physics.scan import Scan

FORMAT_VERSION = 1
INDEX = "recon_kit"
SCANS: dict[str, Any] = {
    "mri": MRIScan,
    "non-cartesian": NonCartesianScan,
    "pet": PETScan,
    "rician": RicianScan,
    "correlated": CorrelatedImage,
}


def write_stored(stream: IO[bytes], items: Sequence[Scan | Result], is_list: bool) -> None:
    arrays: dict[str, Any] = {"format_version": np.array(FORMAT_VERSION)}

    def encode(value: Any, name: str) -> Any:
        if isinstance(value, Mapping):
            return {key: encode(each, f"{name}/{key}") for key, each in value.items()}
        if isinstance(value, np.ndarray | torch.Tensor) and value.ndim:
            arrays[name] = value if isinstance(value, np.ndarray) else as_array(value, name, ())
            return {"array": name}
        if isinstance(value, list | tuple):
            return [encode(each, f"{name}/{n}") for n, each in enumerate(value)]
        if isinstance(value, np.generic | np.ndarray | torch.Tensor):
            return value.item()
        if value is None or isinstance(value, str | numbers.Real):
            return value
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        return f"<{getattr(value, '__name__', type(value).__name__)}>"  # Only its name is kept.

    index = [encode(_fields(item), str(number)) for number, item in enumerate(items)]
    # These are stored apart, since earlier releases refuse an item with an unknown field.
    misfits = [encode(getattr(item, "misfit", None), "misfit") for item in items]
    arrays[INDEX] = np.array(json.dumps({"is_list": is_list, "items": index, "misfits": misfits}))
    np.savez_compressed(stream, **arrays)


def _fields(item: Scan | Result) -> dict[str, Any]:
    if isinstance(item, Result):
        history = {name: column.to_numpy() for name, column in item.history.items()}
        fields = {"image": item.image, "method": item.method, "settings": item.settings}
        return {"type": "result", **fields, "history": history}
    arguments = item.arguments()
    for name, kind in SCANS.items():
        if isinstance(item, kind):
            return {"type": name, **arguments}
    raise ValueError(
        f"A {type(item).__name__} cannot be saved, since its likelihood is code. Save its result."
    )


def is_stored(file: Path) -> bool:
    try:
        with zipfile.ZipFile(file) as archive:
            return f"{INDEX}.npy" in archive.namelist()
    except (zipfile.BadZipFile, OSError):
        return False


def read_stored(file: Path, wanted: type) -> Any:
    """The scan or result, or the list of them."""
    with file.open("rb") as source:
        variables = npz_variables(source)
        if INDEX not in variables:
            raise ValueError("it is not a result that recon_kit.save wrote. Try load_image.")
        version = variables["format_version"].load().item()
        if version != FORMAT_VERSION:
            raise ValueError(
                f"it has format version {version}, and this recon-kit reads {FORMAT_VERSION}."
                " Upgrade recon-kit."
            )
        index = json.loads(
            variables[INDEX].load().item(),
            object_hook=lambda entry: (
                variables[entry["array"]].load() if "array" in entry else entry
            ),
        )
    pairs = zip_longest(index["items"], index.get("misfits", ()))
    items = [_restored(**fields, misfit=misfit) for fields, misfit in pairs]
    if not all(isinstance(item, wanted) for item in items):
        other = "scan. Use load_scan" if wanted is Result else "result. Use load_result"
        raise ValueError(f"it holds a saved {other}.")
    return items if index["is_list"] else items[0]


def _restored(type: str, misfit: float | None, **fields: Any) -> Scan | Result:
    if type == "result":
        image = as_array(fields.pop("image"), "image", (2, 3))
        return Result(image, as_history(fields.pop("history")), misfit=misfit, **fields)
    if type == "mri":  # It was checked when it was first made.
        return MRIScan(**fields, check=False)
    return SCANS[type](**fields)


def load_result(path: PathLike) -> Result | list[Result]:
    """A result that :func:`save` wrote to ``.npz``, or a list of them."""
    with naming(path):
        return read_stored(Path(path), Result)
