import os

import numpy as np
import pytest
from skimage.transform import resize

import data_fetch
import recon_kit as rk


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("RECON_KIT_CACHE", str(tmp_path / "cache"))
    # ``compare`` warns of data that ``tune`` has seen, and no test may depend on earlier ones.
    monkeypatch.setattr("recon_kit.study.tuning._tuned_on", set())


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def head():
    """The built-in head at 64², which keeps reconstructions quick."""
    return resize(rk.example_image("head"), (64, 64), anti_aliasing=True).astype(np.float32)


@pytest.fixture(scope="session")
def public_data():
    """Tests never go online: they use a mirror, or what `recon-kit fetch` has cached."""
    cached = (data_fetch.cache_folder() / "Huang-chao-yan").is_dir()
    if not (os.environ.get("RECON_KIT_MIRROR") or cached):
        pytest.skip("needs the public data: run `recon-kit fetch` or set RECON_KIT_MIRROR")
