"""The features and the elements in torch, against those of the Numba kernels."""

import pytest

pytest.importorskip("torch")

import numpy as np
import torch

from nhcsr_fenics.elements.lifted import _tabulate
from nhcsr_fenics.grid.cell import relative_lengths
from nhcsr_fenics.networks import checkpoint
from nhcsr_fenics.networks.gated import choking, elements, features, in_torch, network
from nhcsr_fenics.networks.lifted import features as lifted_features
from nhcsr_fenics.networks.lifted import in_torch as lifted_in_torch


def windows(dim, dtype):
    """Draw windows that are smooth, nearly tied, segmented, porous, uniform and of wide range."""
    rng = np.random.default_rng(dim)
    shape = len(features.WINDOW[dim].steps), 200
    kinds = [
        rng.lognormal(0, 1, shape),
        rng.choice([1, 10], shape) * rng.lognormal(0, 0.03, shape),
        rng.choice([1e-7, 1], shape),
        rng.choice([0, 0, 1], shape),
        np.ones(shape),
        10 ** rng.uniform(-12, 0, shape),
    ]
    A = np.hstack(kinds)
    A[len(A) // 2] = A[len(A) // 2].clip(min=A.max(0) * (A[len(A) // 2] == 0))
    return features.roots(A / A.max(), dtype)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    "dtype, strength, rounding",
    [("float32", 1, None), ("float32", 0.5, None), ("float64", 1, 0.02)],
)
def test_gated_elements_agree_and_have_finite_derivatives(dim, dtype, strength, rounding):
    near = windows(dim, dtype)
    lengths = relative_lengths([1.0, 1.3, 1.1][:dim])
    weights = {name: x.astype(dtype) for name, x in checkpoint.load(f"gated{dim}d").weights.items()}
    seen = features.features(near, lengths, rounding)
    outputs = network.respond(weights, seen.inputs)
    seen.fade[:] *= strength
    seen.gates[:] **= strength
    if dim == 3:
        choking.reopen(near, seen.gates)
    expected = elements.elements(outputs, seen, lengths)

    tensor = torch.tensor(near, requires_grad=True)
    weights = {name: torch.from_numpy(x) for name, x in weights.items()}
    rows = in_torch.unit_elements(weights, tensor, lengths, strength, rounding)
    np.testing.assert_allclose(rows.detach(), expected, rtol=2e-4, atol=3e-5)
    np.testing.assert_array_equal(rows[800:1000] == 0, expected[800:1000] == 0)
    # The tiny links behind shut gates must have the right size too.
    links = len(elements.pairs(dim))
    sizes = rows.detach()[:, :links].abs().sum(1)
    np.testing.assert_allclose(sizes, np.abs(expected[:, :links]).sum(1), rtol=1e-3)
    rows[:, :links].sum().backward()
    assert tensor.grad.isfinite().all()
    if dim == 3:
        layered = elements.extruded(torch.from_numpy(expected), 1, 1.3)
        np.testing.assert_allclose(layered, elements.extruded(expected, 1, 1.3), 1e-5, 1e-6)


def test_gates_are_the_widest_paths_around_a_corner():
    near = windows(3, "float64")
    gates = features.features(near, (1.0, 1.0, 1.0)).gates
    block = near.reshape(3, 3, 3, -1)[1:, 1:, 1:].reshape(8, -1)
    widest = np.zeros(block.shape)
    widest[0] = block[0]
    for k in list(range(1, 8)) * 8:
        widest[k] = np.minimum(block[k], widest[[k ^ 1, k ^ 2, k ^ 4]].max(0))
    expected = (widest / np.minimum(block, block[0])).min(0).clip(min=features.SHUT)
    np.testing.assert_allclose(gates[7], expected, rtol=1e-12)


def test_lifted_features_and_bubbles_agree():
    A = 10 ** np.random.default_rng(0).uniform(-7, 0, (2, 11, 9))
    lines = np.array([[0, 5, -1, 7], [-1, -1, 0, 20]])
    in_a_batch = lifted_in_torch.features(torch.from_numpy(A), lines)
    for k in range(2):
        for ours, expected in zip(
            in_a_batch, lifted_features.features(A[k], lines[k]), strict=True
        ):
            np.testing.assert_allclose(ours[:, k], expected, atol=1e-6)

    tables = [np.zeros(shape, np.float32) for shape in ((63, 6), (63, 4), 63)]
    unused = np.zeros((6, 9, 7), np.float32)
    _tabulate(unused, unused, (0.03, 0.08), A[0], tuple(tables))
    bubble = lifted_in_torch.bubble(torch.from_numpy(A[0]), 0.03, 0.08)
    np.testing.assert_allclose(bubble.ravel(), tables[2], rtol=1e-6)
