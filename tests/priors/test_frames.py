import numpy as np
import pytest
import pywt
import torch
from scipy.fft import dctn
from scipy.linalg import expm

from recon_kit.priors import frames

BANKS = {
    "dct": frames.dct_filters(),
    "haar": frames.haar_filters(),
    "linear": frames.spline_filters(2),
    "cubic": frames.spline_filters(4),
}


def noise(shape, dtype=torch.float32, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def relative_error(found, expected):
    return (found - expected).norm() / expected.norm()


@pytest.mark.parametrize("bank", BANKS)
@pytest.mark.parametrize("shape", [(3, 2), (7, 9), (2, 37, 53)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_frames_are_tight_and_synthesis_is_the_adjoint(bank, shape, dtype):
    image, filters = noise(shape, dtype), BANKS[bank]
    analysed = frames.analyse(image, filters)
    assert relative_error(frames.synthesise(analysed, filters), image) < 1e-5
    other = analysed + noise(analysed.shape, dtype, 1)
    left, right = (
        (analysed * other.conj()).sum(),
        (image * frames.synthesise(other, filters).conj()).sum(),
    )
    assert relative_error(left, right) < 1e-5


def test_each_image_of_a_batch_can_have_its_own_bank():
    images, banks = noise((2, 9, 11)), torch.stack([BANKS["dct"], BANKS["haar"]])
    sparse = frames.hard_threshold(frames.analyse(images, banks), 0.1)
    learned = frames.update_filters(images, sparse, banks, 1.0)
    for image, bank, result in zip(images, banks, frames.synthesise(sparse, learned), strict=True):
        alone = frames.hard_threshold(frames.analyse(image, bank), 0.1)
        expected = frames.synthesise(alone, frames.update_filters(image, alone, bank, 1.0))
        assert relative_error(result, expected) < 1e-5


def test_filters_are_the_known_ones(rng):
    patch = rng.random((8, 8)).astype(np.float32)
    dct, haar = (
        8 * frames.analyse(torch.tensor(patch), BANKS[b])[:, 0, 0] for b in ("dct", "haar")
    )
    np.testing.assert_allclose(dct, dctn(patch, norm="ortho").ravel(), atol=1e-5)
    basis = np.concatenate(pywt.wavedec(np.eye(8), "haar", axis=0))
    np.testing.assert_allclose(haar, (basis @ patch @ basis.T).ravel(), atol=1e-5)
    np.testing.assert_allclose(BANKS["linear"][0], np.outer([1, 2, 1], [1, 2, 1]) / 16)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_hard_threshold_picks_the_cheaper_of_keeping_and_dropping(dtype):
    coefficients, lam = noise((2, 4, 5, 5), dtype), torch.tensor([0.1, 0.6]).view(2, 1, 1, 1)
    expected = torch.where(lam < coefficients.abs() ** 2 / 2, coefficients, 0)
    expected[:, 0] = coefficients[:, 0]
    assert torch.equal(frames.hard_threshold(coefficients, (2 * lam).sqrt()), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_no_nearby_tight_frame_beats_the_update(rng, dtype):
    image, old = noise((12, 13), dtype), frames.dct_filters(3)
    target = frames.hard_threshold(frames.analyse(image, old), 0.4)

    def value(filters):
        gap = (frames.analyse(image, filters) - target).abs().square().sum()
        return gap + 2 * (filters - old).square().sum()

    new = frames.update_filters(image, target, old, 2.0)
    assert torch.equal(new[0], old[0]) and value(new) < value(old)
    for _ in range(50):
        skew = rng.normal(0, 0.01, (8, 8))
        turned = torch.tensor(expm(skew - skew.T)).float() @ new[1:].flatten(1)
        assert value(new) < value(torch.cat([new[:1], turned.view(8, 3, 3)]))


@pytest.mark.parametrize("threshold", [0.02, 100])
def test_learned_frame_stays_tight_even_when_filters_go_unused(head, threshold):
    image, filters = torch.tensor(head), frames.haar_filters()
    for _ in range(20):
        sparse = frames.hard_threshold(frames.analyse(image, filters), threshold)
        filters = frames.update_filters(image, sparse, filters)
    probe = noise((20, 20))
    assert relative_error(frames.synthesise(frames.analyse(probe, filters), filters), probe) < 1e-5
