"""Old module names that the labs of release 92bc766 import, and the modules that replace them."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "from_file": ["commands.reconstruct"],
    "methods.split": ["papers.liu2018.methods"],
    "networks.autoencoders": ["papers.liu2018.autoencoders"],
    "solvers.split_learning": ["papers.liu2018.solver"],
    "study.cases": ["study.case", "papers.wu2024.rician"],
    "study.choi2018": ["papers.choi2018.experiments"],
    "study.ding2020": ["papers.ding2020.experiments"],
    "study.liu2018": ["papers.liu2018.experiments"],
    "study.metrics": ["metrics"],
    "study.statistics": ["papers.wu2024.anova"],
    "study.wu2024": ["papers.wu2024.experiments"],
    "training.conditions": ["papers.ding2020.experiments"],
    "training.split": ["papers.liu2018.training"],
}


class _Forwarder(MetaPathFinder, Loader):
    """Makes each old module when it is imported, so that none of them needs a file."""

    def find_spec(self, name: str, *_: Any, **_options: Any) -> ModuleSpec | None:  # type: ignore[override]
        package, _dot, inner = name.partition(".")
        return ModuleSpec(name, self) if package == "recon_kit" and inner in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        for new in MOVED[module.__name__.removeprefix("recon_kit.")]:
            names = vars(import_module(f"recon_kit.{new}"))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("_")})


def forward_old_modules() -> None:
    sys.meta_path.append(_Forwarder())
