import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

import recon_kit as rk
from recon_kit.networks.mwcnn import PaperMWCNN
from recon_kit.networks.pretrained import (
    PACKAGE,
    load_network,
    save_network,
    shipped_file,
    write_tensors,
)


def offset_network(offset):
    """A single-level network that only brightens the image, so that its work is recognisable."""
    network = PaperMWCNN(widths=(2, 2, 2)).eval().requires_grad_(False)
    network.up1[-1].weight.zero_()
    network.up1[-1].bias.copy_(torch.tensor([2 * offset, 0, 0, 0]))
    return network


def test_bank_uses_the_nearest_level(tmp_path):
    for level in (2, 10, 50):
        save_network(offset_network(level), tmp_path / f"{level}.safetensors", level=level)
    for level, nearest in [(1, 2), (7, 10), (29, 10), (31, 50), (99, 50)]:
        np.testing.assert_allclose(rk.denoise(np.zeros((9, 9)), level / 255, tmp_path), nearest)


def test_shipped_weights_load_and_stay_under_30_megabytes():
    files = list(PACKAGE.glob("**/*.safetensors"))
    assert len([load_network(file) for file in files]) >= 3
    assert sum(file.stat().st_size for file in files) < 30e6


def test_bad_files_are_refused_and_no_code_runs(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    contents = {"pickled": pickle.dumps(Trap()), "empty": b""}
    contents["truncated"] = (shipped_file("mwcnn")).read_bytes()[:50_000]
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
    save_file({"weight": torch.ones(1)}, tmp_path / "foreign")
    for name in [*contents, "foreign"]:
        with pytest.raises(ValueError, match="not a whole safetensors"):
            load_network(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    write_tensors(tmp_path / "new", {}, {"format_version": 2})
    with pytest.raises(ValueError, match="Upgrade"):
        load_network(tmp_path / "new")
