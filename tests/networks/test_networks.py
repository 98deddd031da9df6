"""The networks and their checkpoints, with neither torch nor DOLFINx."""

import json
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

from nhcsr_fenics.elements import lifted as tiles
from nhcsr_fenics.elements.classes import ElementClasses, window_keys
from nhcsr_fenics.grid.cell import Setting
from nhcsr_fenics.networks import checkpoint
from nhcsr_fenics.networks.lifted import network as lifted
from nhcsr_fenics.networks.lifted.features import features
from nhcsr_fenics.networks.window import Window, real_corners
from tests.support.launch import ROOT, launch


def test_repeated_surroundings_get_what_each_would_get_alone():
    folded = lifted.fold(checkpoint.load("lifted").weights, Setting(4, 4, 1.0))
    A = np.kron(np.random.default_rng(0).choice([0.01, 1], (8, 8)), np.ones((5, 5)))
    inputs = features(A, np.array([0, -1, -1, 36]))
    for once, each in zip(
        tiles._encode_distinct(folded, *inputs), tiles._encode_all(folded, *inputs), strict=True
    ):
        np.testing.assert_allclose(once, each, atol=1e-5)


@pytest.mark.parametrize("name", ["lifted", "paper", "gated2d", "gated3d"])
def test_shipped_weights_are_small_finished_and_say_how_they_were_made(name):
    path = Path(checkpoint.__file__).with_name("weights") / f"{name}.safetensors"
    with safetensors.safe_open(path, "np") as file:
        metadata = file.metadata()
    assert path.stat().st_size < 5e6 and metadata["version"] == "1"
    assert metadata["command"] in (ROOT / "docs" / "training.md").read_text()
    assert json.loads(metadata["history"])[-1]["step"] > 10_000


def test_pixels_are_of_one_kind_just_where_their_windows_are_equal():
    A, kinds = 1.0 * np.random.default_rng(0).integers(3, size=(302, 202)), ElementClasses()
    found = np.empty((300, 200), np.uint32)
    for first in (0, 150):
        block = A[first : first + 152]
        kinds.classify_windows(window_keys(block, 1), block, 1, found[first : first + 150])
    windows = np.lib.stride_tricks.sliding_window_view(A, (3, 3)).reshape(-1, 9)
    codes = windows @ 3 ** np.arange(9) * (windows[:, 4] > 0)
    assert len(set(zip(codes, found.ravel(), strict=True))) == len(set(codes)) == kinds.count
    assert len(np.unique(found)) == kinds.count


@pytest.mark.parametrize("dim", [2, 3])
def test_mirrored_and_transposed_windows_are_turned_alike(dim):
    window = Window(dim, 1)
    block = np.random.default_rng(dim).uniform(0.1, 1, (3,) * dim).astype(np.float32)
    variants = [block, block[::-1], block.T, np.rot90(block)]
    near = np.stack([variant.ravel() for variant in variants], 1)
    turns, turned = window.turned(near, (1.0,) * dim)
    np.testing.assert_array_equal(turned, turned[:, [0] * 4])
    outer = np.flatnonzero(window.steps.all(1))
    for k, turn in enumerate(turns):
        np.testing.assert_array_equal(turned[outer, k], near[outer[real_corners(dim)[turn]], k])


WITHOUT_TORCH = """
import sys

sys.modules["torch"] = None
import numpy as np
import pytest

from nhcsr_fenics.networks import checkpoint, device
from nhcsr_fenics.networks.gated import features, network
from nhcsr_fenics.networks.smooth import restoration

device._may_have_gpu = lambda: True
assert device.choose(None, 0) == "cpu"
inputs = np.zeros((features.count(2), 3), np.float32)
assert np.isfinite(network.respond(checkpoint.load("gated2d").weights, inputs)).all()
assert restoration.restored(checkpoint.load("denoiser2d").weights, np.ones((16, 16), "f")).all()
with pytest.raises(ImportError, match=r"\\[torch\\]"):
    device.choose("cuda", 0)
with pytest.raises(ImportError, match=r"\\[torch\\]"):
    import nhcsr_fenics.networks.paper.tiles
print("passed")
"""


def test_without_torch_the_cpu_works_and_the_error_names_the_extra():
    out, _ = launch("-c", WITHOUT_TORCH)
    assert "passed" in out
