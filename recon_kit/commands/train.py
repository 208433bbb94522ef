"""Train or fine-tune a network. Run the same command again to resume."""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from recon_kit.papers.ding2020 import training as ding2020
from recon_kit.papers.liu2018 import training as liu2018
from recon_kit.training import recipes
from recon_kit.training.running import train_model

RECIPES = recipes.RECIPES | ding2020.RECIPES | liu2018.RECIPES


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", choices=list(RECIPES))
    add("--data", type=Path, metavar="DIR", help="your own images; default: the public sets")
    add("--init", metavar="WEIGHTS", help="fine-tune this file, or a shipped network such as mwcnn")
    add("--minutes", type=float, metavar="N", help="train this long, not for the preset's steps")
    add("--steps", type=int, metavar="N", help="train for this many steps")
    add("--level", type=float, help="mwcnn-paper's noise level, 0-255; default: 25")
    add("--batch", type=int, metavar="N", help="patches in a batch")
    add("--patch", type=int, metavar="N", help="a patch's side, in pixels")
    add("--seed", type=int, default=0)
    add("--device", help="cuda, mps or cpu; default: the first that is present")
    add("--out", type=Path, default=Path("runs"), metavar="DIR", help="default: runs")
    add("--overwrite", action="store_true", help="replace weights that have no checkpoint")


def run(model: str, out: Path, **options: Any) -> int:
    train_model(model, RECIPES[model], out, **options)
    return 0
