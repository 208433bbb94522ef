import numpy as np
import pytest
from PIL import Image


@pytest.fixture
def folder(tmp_path, head):
    (tmp_path / "images").mkdir()
    Image.fromarray(np.uint8(255 * head)).save(tmp_path / "images" / "head.png")
    return tmp_path / "images"
