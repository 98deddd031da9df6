"""The networks for smooth interfaces give in torch what they give in NumPy."""

import pytest

pytest.importorskip("torch")

import numpy as np
import torch
from scipy import ndimage

from nhcsr_fenics.elements.base import Layout
from nhcsr_fenics.elements.smooth import SmoothElements
from nhcsr_fenics.grid.cell import relative_lengths
from nhcsr_fenics.grid.grid import Grid
from nhcsr_fenics.media.image import Image, Phases
from nhcsr_fenics.networks import checkpoint
from nhcsr_fenics.networks.smooth import restoration, tensors
from nhcsr_fenics.runtime.mpi import MPI


def in_torch(stored):
    return {name: torch.tensor(values) for name, values in stored.weights.items()}


def every_kind_of_pixel(dim):
    """Make shares with blobs, with a part that is extruded along each axis, and with layers."""
    rng = np.random.default_rng(dim)
    field = ndimage.gaussian_filter(rng.normal(size=(7,) * (dim - 1) + (12,)), 1)
    blobs = (0.5 + field / field.std()).clip(0, 1).astype(np.float32)
    parts = [blobs]
    for axis in range(dim):
        parts.append(np.broadcast_to(blobs.take([3], axis), blobs.shape))
        layers = np.resize([0, 0, 0.3, 1, 1, 0.8], blobs.shape[axis]).astype(np.float32)
        parts.append(np.moveaxis(layers + np.moveaxis(0 * blobs, axis, -1), -1, axis))
    return np.concatenate(parts, -1)


@pytest.mark.parametrize("sizes", [(1, 1), (1, 2), (1, 1, 1), (1, 1.5, 1)])
@pytest.mark.parametrize("worse", [0, 0.02])
@pytest.mark.parametrize("pixels", ["samples", "means"])
def test_the_elements_are_those_of_numpy(pixels, worse, sizes):
    dim = len(sizes)
    lengths = relative_lengths(sizes)
    shares = every_kind_of_pixel(dim)
    A = worse + (1 - worse) * shares
    phases = Phases(shares, worse, is_restored=bool(worse)) if pixels == "means" else None
    stored = checkpoint.load(f"{pixels}{dim}d")
    image = Image(A).described(pixels=pixels, phases=phases)
    layout = Layout(image, (1,) * dim, (1,) * dim, lengths, (False,) * 2 * dim)
    by_class = SmoothElements(stored, lambda: None, layout, Grid.even(MPI.COMM_SELF, A.shape))

    block = np.pad(A if phases is None else shares, tensors.halo(dim, phases), "symmetric")
    element = tensors.pixel_elements(in_torch(stored), torch.tensor(block), lengths, phases)
    conducts = A > 0
    classes = by_class.diffusion.classes[conducts]
    links, weights, bubble, doubt = (part.numpy().T[conducts.ravel()] for part in element)
    # Where a window is symmetric, rounding decides among turns. The sum over corners does not care.
    is_same = np.abs(weights - by_class.weights[classes]).max(1) < 1e-4
    assert is_same.mean() > 0.99
    expected = by_class.diffusion.conductance[classes] / A[conducts][:, None]
    np.testing.assert_allclose(links[is_same], expected[is_same], rtol=1e-3, atol=1e-6)
    np.testing.assert_allclose(links.sum(1), expected.sum(1), rtol=0.1)
    np.testing.assert_allclose(bubble[:, 0], by_class.bubble[classes] * A[conducts], rtol=0.1)
    np.testing.assert_allclose(doubt[is_same, 0], by_class._uncertainty[classes][is_same], 1e-3)


@pytest.mark.parametrize("shape", [(21, 300), (5, 12, 67)])
def test_the_restored_scan_is_that_of_numpy(shape):
    rng = np.random.default_rng(0)
    shares = (ndimage.gaussian_filter(rng.normal(size=shape), 2) > 0).astype(float)
    grey = ndimage.gaussian_filter(shares, 1) + rng.normal(0, 0.05, shape)
    grey = grey.clip(0, 1).astype(np.float32)
    stored = checkpoint.load(f"denoiser{len(shape)}d")
    by_numpy = restoration.restored(stored.weights, grey)
    by_torch = restoration.restored(in_torch(stored), torch.tensor(grey)).numpy()
    # A rounding error can carry a share across one of the steps that shares are rounded to.
    assert np.mean(by_torch == by_numpy) > 0.99
    assert np.abs(by_torch - by_numpy).mean() < 2e-5
    assert np.abs(by_numpy - shares).mean() < 0.7 * np.abs(grey - shares).mean()
