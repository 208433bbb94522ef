"""Put trained weights into the package, in float16: python -m benchmarks.ship FILE ..."""

import sys
from pathlib import Path

from recon_kit.networks.pretrained import read_tensors, shipped_file, write_tensors


def in_float16(source: Path, target: Path) -> None:
    """Networks are loaded in float32. Rounding halves a file, and moves no score by 0.01 dB."""
    tensors, description = read_tensors(source)
    rounded = {name: v.half() if v.is_floating_point() else v for name, v in tensors.items()}
    write_tensors(target, rounded, description)


if __name__ == "__main__":
    for file in map(Path, sys.argv[1:]):
        in_float16(file, shipped_file(file.stem))
