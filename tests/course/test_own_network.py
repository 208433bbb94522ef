"""Lab 04 runs without the network of lab 03, so no run of the labs passes that file on."""

from collections import defaultdict

import nbformat
import numpy as np
import torch
from torch import nn

import recon_kit as rk
from recon_kit import parts
from recon_kit.report.reproduce import select_lessons


def cell_with(lab, words):
    cells = nbformat.read(select_lessons([lab])[0], 4).cells
    (source,) = (cell.source for cell in cells if words in cell.source)
    return source


def test_lab_04_denoises_with_the_network_that_lab_03_saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    head = rk.example_image("head")
    lab03 = {"torch": torch, "nn": nn, "DWT": parts.DWT, "IWT": parts.IWT}
    lab03 |= {"noisy": head, "sigma": 0.1, "check": lambda _, answer: answer}
    for words in ("class SmallMWCNN(", "class ForAnyLevel("):
        exec(cell_with("03", words), lab03)
    network = lab03["network"] = lab03["ForAnyLevel"](lab03["SmallMWCNN"]())
    exec(cell_with("03", "torch.export.save"), lab03)

    lab04 = {"torch": torch, "rk": rk, "head": head, "scan": None, "with_dual": None}
    lab04 |= {"network_only": defaultdict(float), "variants": {"both": (None, None)}}
    lab04["run"] = lambda _loop, denoise, *_: denoise(head.T, 0.03)
    exec(cell_with("04", "torch.export.load").replace('""  # lab 03 wrote ', ""), lab04)
    assert np.allclose(lab04["with_own"], rk.denoise(head.T, 0.03, network), atol=1e-5)
