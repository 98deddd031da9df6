"""Training for smooth interfaces: its reference, and that it solves as the package does."""

import numpy as np
import pytest
import safetensors.torch
import torch

import nhcsr_fenics as nh
from nhcsr_fenics.networks import checkpoint
from nhcsr_fenics.networks.smooth import restoration
from training import loop
from training.smooth import denoising, media, patches, reference, task, testing_media


@pytest.fixture(scope="module")
def group():
    return patches.make_group(np.random.default_rng(1), 2, 4)


@pytest.mark.parametrize(("dim", "fraction", "exact"), [(2, 0.5, 0.32466), (3, 0.3, 0.60567)])
def test_the_reference_gives_the_closed_forms(dim, fraction, exact):
    material = media.Material([testing_media.lattice_cell(dim, 7, fraction)], [0.0, 1.0])
    _, flux = reference.extrapolated(material, (7,) * dim, 3)
    assert flux[-1].mean() == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("role", ["samples", "means"])
def test_training_solves_as_the_package_does(role):
    shape = testing_media.foam(np.random.default_rng(0), 2, 30, 4.0)
    sample = patches.views(media.Material([shape], [0.05, 1.0]), [(24, 16)])
    patch = task.scanned(np.random.default_rng(0), sample, 0, role)
    inner = patch.block[3:-3, 3:-3]
    patch = patch._replace(block=np.pad(inner, 3, "symmetric"))
    if patch.phases is not None:
        patch = patch._replace(phases=patch.phases._replace(is_restored=False))
    stored = checkpoint.load(f"{role}2d")
    network = task.task("cpu", **stored.config).network
    network.load_state_dict(safetensors.torch.load_file(stored.path))
    scan = nh.Scan(patch.A, pixel_size=patch.lengths[::-1], pixels=role)
    K = nh.effective_conductivity(scan).diagonal()[::-1][patch.axis]
    patch.flux[patch.axis] = patch.sign * K
    assert task.errors(network, patch)[0].sqrt() < 1e-4


@pytest.mark.parametrize("role", ["samples", "means", "restorer"])
def test_each_network_lowers_its_loss(group, role):
    job = task.task("cpu", 2, role, width=16)
    losses = [loop.advance(job, np.random.default_rng(0), group) for _ in range(40)]
    assert losses[-1] < 0.95 * losses[0]


@pytest.mark.parametrize("dim", [2, 3])
def test_training_restores_as_the_package_does(dim):
    stored = checkpoint.load(f"denoiser{dim}d")
    grey = np.random.default_rng(0).random((20, 23, 17)[:dim], np.float32)
    network = denoising.task("cpu", dim, stored.config["width"]).network
    network.load_state_dict(safetensors.torch.load_file(stored.path))
    by_torch = denoising.restored(network, torch.tensor(grey[None]))[0].detach()
    by_numpy = restoration.predicted(stored.weights, grey[None])[0]
    is_grey = (by_numpy > 0) & (by_numpy < 1)
    assert by_numpy[is_grey] == pytest.approx(by_torch.numpy()[is_grey], abs=1e-3)


def test_the_denoiser_lowers_its_loss():
    shares = denoising.make_group(np.random.default_rng(1), 2, 3)
    job = denoising.task("cpu", 2, width=8, depth=3)
    losses = [loop.advance(job, np.random.default_rng(0), shares) for _ in range(40)]
    assert losses[-1] < 0.95 * losses[0]
