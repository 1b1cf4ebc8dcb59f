"""Measuring samples for a GPU, as far as mocks and the CPU can show it."""

import torch
from fake_devices import CPU, tight

from enhtorch.training.extraction import measure_photos
from enhtorch.training.synthesis import SyntheticRecipe


def test_training_loads_in_workers_and_measures_batches_on_the_device(photos):
    recipe, places = SyntheticRecipe("biqme", {"gamma": 3}, 0, 64), []
    sizes, measure = tight(recipe.features, 2), recipe.measure
    recipe.measure = lambda *given: places.append(given[-1].type) or measure(*given[:-1], CPU)
    results = measure_photos(recipe, "photos", "cache", torch.device("meta"), 2, False)
    assert places == ["meta"] * 4 and set(sizes) == {4, 2} and results[0].rows.shape == (4, 19)
