"""Liu, Kuang and Zhang 2018: split learning."""

from recon_kit.papers.liu2018.experiments import METHODS, ROWS, cases
from recon_kit.papers.liu2018.methods import RULE, RULES, inversion, move_inputs
from recon_kit.papers.liu2018.networks import SCAE
from recon_kit.papers.liu2018.training import OUTER_LOOPS, refining_loss, watched_images

__all__ = [
    "METHODS",
    "OUTER_LOOPS",
    "ROWS",
    "RULE",
    "RULES",
    "SCAE",
    "cases",
    "inversion",
    "move_inputs",
    "refining_loss",
    "watched_images",
]
