import os

import numpy as np
import pytest

import recon_kit as rk
from recon_kit.commands.train import RECIPES
from recon_kit.data import builtin
from recon_kit.data.public import PEOPLE, SPLITS, files_by_person, public_images
from recon_kit.training.recipes import SYNTHETIC


@pytest.mark.parametrize("name", builtin.EXAMPLES)
def test_examples_are_256_square_and_peak_at_one(name):
    image = rk.example_image(name)
    assert (image.shape, image.dtype, image.min(), image.max()) == ((256, 256), np.float32, 0, 1)


def test_the_template_is_a_whole_brain_with_its_white_matter_brightest_in_t1():
    litres = sum(builtin.tissue_maps(position).sum((1, 2)) for position in range(189)) / 1e6
    assert 1.7 < litres.sum() < 2 and litres[0] < litres[2] < litres[1]
    t1 = rk.example_image("brain-t1")
    fluid, grey, white = (t1[each > 0.8].mean() for each in builtin.tissue_maps(88))
    assert fluid < grey < white


def test_no_image_is_in_two_splits_and_no_recipe_uses_a_test_set():
    for splits in SPLITS.values():
        positions = [n for spans in splits.values() for a, b in spans for n in range(a, b + 1)]
        assert len(positions) == len(set(positions))
    for recipe in RECIPES.values():
        assert all(
            name in (*SYNTHETIC, *PEOPLE) or "training" in SPLITS[name] for name in recipe.data
        )
    assert min(abs(a - b) for a in builtin.LESSON_SLICES for b in builtin.TRAINING_SLICES) > 5
    with pytest.raises(ValueError, match="no training images"):
        public_images("set12", "training")


@pytest.mark.parametrize("name", [name for name in SYNTHETIC if name.startswith("synthetic")])
def test_synthetic_images_vary_and_lie_between_zero_and_one(rng, name):
    first, second = (SYNTHETIC[name][0](rng) for _ in range(2))
    assert first.min() >= 0 and first.max() == 1 and np.abs(first - second).mean() > 0.01


@pytest.mark.parametrize(
    ("name", "count"), [("chest", 20), ("philips-t1", 30), ("harvard-pet", 13)]
)
def test_validation_sets_load(public_data, name, count):
    images = np.stack(public_images(name, "validation"))
    assert images.shape == (count, 256, 256) and images.min() >= 0 and 0.8 < images.max() <= 1


@pytest.mark.skipif(not os.environ.get("RECON_KIT_MIRROR"), reason="fills a cache from a mirror")
@pytest.mark.parametrize(
    ("name", "split", "count"),
    [("harvard-t1", "test", 17), ("chest", "validation", 20), ("ixi-brain", "validation", 20)],
)
def test_a_split_fetches_its_own_files_alone(tmp_path, monkeypatch, name, split, count):
    monkeypatch.setenv("RECON_KIT_DATA", str(tmp_path))
    assert len(public_images(name, split)) == count
    assert sum(path.is_file() for path in tmp_path.rglob("*")) == count


@pytest.mark.parametrize("name", ["labelled-mr", "labelled-pet", "generated-bodies"])
def test_generated_uptake_is_scaled_by_its_bright_level(public_data, rng, name):
    image = SYNTHETIC[name][0](rng)
    assert image.min() >= 0 and np.percentile(image, 99.9) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("ixi-brain", [70, 10, 20]),
        ("sunnybrook-heart", [25, 5, 15]),
        ("ms-brain", [4, 1, 2]),
        ("head-labels", [7, 1, 2]),
    ],
)
def test_no_person_is_in_two_splits(public_data, name, counts):
    splits = [files_by_person(name, split) for split in ("training", "validation", "test")]
    assert list(map(len, splits)) == counts and len(set().union(*splits)) == sum(counts)
