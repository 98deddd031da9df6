"""The exact solution's model, and its training."""

import math

import numpy as np
import pytest
import torch

import nhcsr_fenics as nh
from nhcsr_fenics.networks import checkpoint
from nhcsr_fenics.networks.gated import features
from nhcsr_fenics.networks.window import real_corners
from training.gated import patches, task
from training.networks import GatedNetwork


def test_gates_close_only_between_pixels_that_touch():
    A = np.pad([[1, 0.01, 0], [0.01, 1, 0], [0.01, 0, 1]], 1, "edge")
    (turn,), near = features.WINDOW[2].turns(features.roots(A), np.array([12]), (1.0, 1.0))
    gates = features.features(near, (1.0, 1.0)).gates[:, 0]
    expected = np.array([0.1, 1, 1, 1e-6])[real_corners(2)[turn]]
    np.testing.assert_allclose(gates, expected, rtol=1e-6)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_mirrored_and_turned_medium_has_the_same_conductivity(dim):
    A = 10 ** np.random.default_rng(dim).uniform(0, 3, (64 if dim == 2 else 24,) * dim)
    K, turned = (nh.effective_conductivity(B, periodic=True) for B in (A, A[::-1].T))
    np.testing.assert_allclose(np.abs(turned[::-1, ::-1]), np.abs(K), atol=1e-5 * K.max())


@pytest.mark.parametrize("dim", [2, 3])
def test_the_loss_falls_and_a_checkpoint_loads_by_path(dim, tmp_path):
    torch.manual_seed(0)
    group, run = patches.make_group(np.random.default_rng(3), dim, 2), task.task("cpu", dim)
    losses = []
    for _ in range(6):
        run.network.zero_grad()
        (loss := run.loss(np.random.default_rng(0), group)).backward()
        losses.append(loss.item())
        for optimiser in run.optimisers:
            optimiser.step()
    assert losses[-1] < losses[0]

    checkpoint.save(path := tmp_path / "mine.safetensors", GatedNetwork(dim))
    A = np.ones((8,) * dim)
    u_h = nh.solve_coarse(A, 4, f=0.0, dirichlet=lambda x: x[0])
    u = nh.correct(u_h, A, 4, r=math.inf, model=path)
    np.testing.assert_allclose(
        u.x.array, u.function_space.tabulate_dof_coordinates()[:, 0], atol=1e-6
    )
