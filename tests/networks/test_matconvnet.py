"""The MatConvNet reader, against real files and against NumPy versions of the layers."""

import numpy as np
import pytest
import torch
from scipy.io import savemat
from scipy.ndimage import correlate

import recon_kit as rk
from data_fetch import fetch
from recon_kit.data.public import public_images
from recon_kit.networks.matconvnet import Haar


def cell(*values):
    array = np.empty((1, len(values)), object)
    for number, value in enumerate(values):
        array[0, number] = value
    return array


def structs(*rows):
    array = np.empty((1, len(rows)), [(name, object) for name in rows[0]])
    for number, row in enumerate(rows):
        array[0, number] = tuple(row.values())
    return array


def save_mwcnn(path, kernel, bias, activation="dagnn.ReLU"):
    """One level of an MWCNN, with the skip connection in the wavelet domain."""
    none = np.zeros((0, 0))
    layers = [
        ("dagnn.DWT2HD", ["input"], "bands", [], {}),
        ("dagnn.Conv", ["bands"], "x", ["f", "b"], {"pad": np.ones(4), "stride": np.ones(2)}),
        (activation, ["x"], "r", [], {"leak": 0.0, "opts": none}),
        ("dagnn.Sum", ["bands", "r"], "s", [], {}),
        ("dagnn.IWT2HD", ["s"], "prediction", [], {}),
        ("dagnn.Loss", ["prediction", "label"], "objective", [], {"loss": "l2"}),
    ]
    rows = [
        {"type": kind, "inputs": cell(*ins), "outputs": cell(out), "params": cell(*p), "block": b}
        for kind, ins, out, p, b in layers
    ]
    params = structs({"name": "f", "value": kernel}, {"name": "b", "value": bias[:, None]})
    savemat(path, {"net": {"layers": structs(*rows), "params": params}})


def haar_bands(x):
    """The definition, for (..., channels, rows, cols)."""
    a, b, c, d = x[..., ::2, ::2], x[..., ::2, 1::2], x[..., 1::2, ::2], x[..., 1::2, 1::2]
    return np.concatenate([a + b + c + d, c + d - a - b, b + d - a - c, a + d - b - c], -3) / 2


def test_the_wavelet_layers_follow_their_definition(rng):
    block = torch.tensor([[[[1.0, 2], [4, 8]]]])
    assert Haar(inverse=False)(block).ravel().tolist() == [7.5, 4.5, 2.5, 1.5]
    x = rng.normal(size=(2, 3, 4, 6))
    assert np.allclose(Haar(inverse=False)(torch.tensor(x)), haar_bands(x))
    assert np.allclose(Haar(inverse=True)(torch.tensor(haar_bands(x))), x)


def test_an_mwcnn_is_run_on_images_from_minus_two_to_two(tmp_path, rng):
    kernel, bias, image = rng.normal(size=(3, 3, 4, 4)), rng.normal(size=4), rng.random((8, 16))
    save_mwcnn(tmp_path / "net.mat", kernel, bias)
    bands = haar_bands(4 * image[None] - 2)
    mixed = [
        bias[o] + sum(correlate(bands[i], kernel[..., i, o], mode="constant") for i in range(4))
        for o in range(4)
    ]
    found = rk.denoise(image, 0.1, tmp_path / "net.mat")
    assert np.allclose(haar_bands(4 * found[None] - 2), bands + np.maximum(mixed, 0), atol=1e-4)
    assert rk.denoise(image[:7, :13], 0.1, tmp_path / "net.mat").shape == (7, 13)


def test_a_folder_uses_the_file_of_the_nearest_level(tmp_path, rng):
    for level in (
        2,
        10,
    ):  # Each adds its level to the first band, so an eighth of it to pixels.
        save_mwcnn(tmp_path / f"{level}.mat", np.zeros((3, 3, 4, 4)), np.array([level, 0, 0, 0.0]))
    (tmp_path / "modelgray.mat").touch()
    image = rng.random((8, 8))
    for sigma, level in ((3, 2), (9, 10), (50, 10)):
        assert np.allclose(rk.denoise(image, sigma / 255, tmp_path), image + level / 8, atol=1e-5)


def test_ircnn_has_dilated_layers_and_a_network_for_each_even_level(tmp_path, rng):
    kernels, image = rng.normal(size=(3, 3, 3)), rng.random((9, 12))
    layer = {"type": "conv", "pad": 2, "dilate": 2}
    networks = [cell(layer | {"weights": cell(kernel, np.zeros((0, 0)))}) for kernel in kernels]
    savemat(tmp_path / "modelgray.mat", {"CNNdenoiser": cell(*networks)})
    dilated = np.zeros((5, 5))
    dilated[::2, ::2] = kernels[1]
    found = rk.denoise(image, 4 / 255, tmp_path / "modelgray.mat")
    assert np.allclose(found, image - correlate(image, dilated, mode="constant"), atol=1e-5)


@pytest.mark.parametrize("name", ["DnCNN-epoch-50", "sigma=25_Bnorm"])
def test_public_files_of_both_layouts_reach_the_published_score(public_data, rng, name):
    (path,) = (file for file in fetch("matconvnet-files") if file.stem == name)
    truth = public_images("set12", "test")[0]
    noisy = truth + rng.normal(0, 25 / 255, truth.shape)
    assert rk.psnr(rk.denoise(noisy, 25 / 255, path), truth) == pytest.approx(30.15, abs=0.15)


def test_other_layers_and_other_files_are_refused_with_the_cause(tmp_path):
    save_mwcnn(tmp_path / "pool.mat", np.zeros((3, 3, 4, 4)), np.zeros(4), "dagnn.Pooling")
    savemat(tmp_path / "image.mat", {"image": np.ones((4, 4))})
    (tmp_path / "cut.mat").write_bytes((tmp_path / "pool.mat").read_bytes()[:500])
    torch.save({}, tmp_path / "drunet.pth")
    causes = {"pool.mat": "dagnn.Pooling", "image.mat": "lacks 'net'", "cut.mat": "truncated"}
    for name, cause in (causes | {"drunet.pth": "deepinv", "": "2.mat and 4.mat"}).items():
        with pytest.raises(ValueError, match=cause):
            rk.denoise(np.ones((8, 8)), 0.1, tmp_path / name)


def test_the_public_dncnn3_is_read_the_right_way_round(public_data, rng):
    truth = public_images("set12", "test")[0]
    noisy = truth + rng.normal(0, 25 / 255, truth.shape)
    assert rk.psnr(rk.denoise(noisy, model="dncnn3"), truth) == pytest.approx(29.6, abs=0.15)
