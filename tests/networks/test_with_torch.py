"""The networks in torch, and its devices and settings, without DOLFINx."""

import pytest

pytest.importorskip("torch")

import numpy as np
import safetensors.torch
import torch

from nhcsr_fenics.elements import lifted as tiles
from nhcsr_fenics.elements.base import Layout
from nhcsr_fenics.grid.cell import Setting
from nhcsr_fenics.grid.grid import Grid
from nhcsr_fenics.media.image import Image
from nhcsr_fenics.networks import checkpoint, device
from nhcsr_fenics.networks.gated import features as gated_features
from nhcsr_fenics.networks.gated import network as gated
from nhcsr_fenics.networks.lifted import decoder
from nhcsr_fenics.networks.lifted import network as lifted
from nhcsr_fenics.networks.paper.network import PaperNetwork, network_inputs
from nhcsr_fenics.runtime import threads
from nhcsr_fenics.runtime.mpi import MPI
from training.lifted import edges
from training.lifted.condensed import laplacian
from training.networks import LiftedNetwork


@pytest.mark.parametrize("seed", range(5))
def test_element_matrices_are_semi_definite_whatever_the_weights(seed, tmp_path):
    torch.manual_seed(seed)
    network, aspect = LiftedNetwork(), 10 ** np.random.default_rng(seed).uniform(-1, 1)
    with torch.no_grad():
        network.layers[-1].weight *= 30
    checkpoint.save(tmp_path / "a.safetensors", network)
    lengths = aspect**-0.5, aspect**0.5
    layout = Layout(
        Image(np.random.default_rng(0).choice([0.01, 1], (9, 7))),
        (1, 1),
        (4, 3),
        lengths,
        (True,) * 4,
    )
    stored = checkpoint.load(tmp_path / "a.safetensors")
    elements = tiles.LiftedElements(stored, lambda: None, layout, Grid.even(MPI.COMM_SELF, (9, 7)))
    eigenvalues = np.linalg.eigvalsh(laplacian(elements.diffusion.conductance[1:]))
    assert np.abs(eigenvalues[..., 0] / eigenvalues[..., -1]).max() < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_the_decoder_bends_edges_as_training_does(seed):
    rng = np.random.default_rng(seed)
    ny, nx, profiles = rng.integers(1, 20, 3)
    weight = rng.normal(size=(2, profiles, decoder.INPUTS, ny, nx)).astype(np.float32)
    A = 10 ** rng.uniform(-8, 0, (ny + 4, nx + 4))
    block = rng.normal(size=(ny + 3, nx + 3)), A * rng.normal(size=A.shape), A
    expected = edges.amplitudes(*map(torch.from_numpy, (weight, *block)))
    np.testing.assert_allclose(8 * decoder.amplitudes(weight, *block, 8.0), expected, atol=1e-5)


def test_the_bicubic_lift_lands_on_pixel_centres():
    lift = network_inputs(torch.linspace(0, 1, 9).expand(1, 9, 9), torch.ones(1, 8, 8))[0, 0]
    np.testing.assert_allclose(lift[3, 1:-1], (np.arange(1, 7) + 0.5) / 8, atol=1e-6)


def test_no_tensor_is_made_on_the_cpu_when_the_network_is_elsewhere():
    weights, setting = LiftedNetwork().to("meta").weights, Setting(4, 4, 1.0)
    inputs = torch.ones(20, 6, 6, device="meta"), torch.ones(8, 5, 5, device="meta")
    encoding = lifted.encode(lifted.fold(weights, setting), *inputs)
    assert all(part.is_meta for part in (*encoding, lifted.edge_profiles(weights, setting)))
    image = torch.ones(1, 9, 9, device="meta")
    paper, at = PaperNetwork().to("meta"), torch.ones(1, 5, 2, device="meta")
    assert paper(paper.encode(network_inputs(image, image)), at, 4, at[..., 0]).is_meta


def test_ranks_share_the_cores():
    with threads.using(1), device.inference("cpu"):
        assert torch.get_num_threads() == 1


def test_an_inherited_precision_is_still_inherited_after_a_call():
    products = torch.backends.mkldnn.matmul, torch.backends.cuda.matmul
    torch.backends.fp32_precision = "tf32"
    try:
        with device.inference("cpu"):
            assert [each.fp32_precision for each in products] == ["ieee", "ieee"]
        assert [each.fp32_precision for each in products] == ["tf32", "tf32"]
        torch.backends.fp32_precision = "ieee"
        assert [each.fp32_precision for each in products] == ["ieee", "ieee"]
    finally:
        torch.backends.fp32_precision = "none"


@pytest.mark.skipif(torch.cuda.is_available(), reason="the GPU works")
def test_a_gpu_that_is_reported_but_cannot_run_is_passed_over(monkeypatch):
    monkeypatch.setattr(device, "_may_have_gpu", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert device.choose(None, 0) == "cpu"
    with pytest.raises(ValueError, match="cannot be used"):
        device.choose("cuda", 0)


def test_a_device_is_probed_without_float64():
    """Apple's GPUs have none."""
    seen = set()

    class Recorder(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            seen.add(getattr(result, "dtype", torch.float32))
            return result

    with Recorder(), pytest.raises(ValueError, match="meta tensors"):  # They hold no values.
        device.choose("meta", 0)
    assert seen == {torch.float32}


def test_numpy_and_torch_run_the_same_networks():
    rng, setting = np.random.default_rng(0), Setting(5, 3, 1.4)
    for name, shapes in (
        ("lifted", [(20, 7, 6), (8, 6, 5)]),
        ("gated3d", [(gated_features.count(3), 50)]),
    ):
        found, inputs = [], [rng.normal(size=shape).astype(np.float32) / 2 for shape in shapes]
        for convert in (np.asarray, torch.from_numpy):
            weights = {k: convert(v) for k, v in checkpoint.load(name).weights.items()}
            if name == "lifted":
                encoding = lifted.encode(lifted.fold(weights, setting), *map(convert, inputs))
                found.append([*encoding, lifted.edge_profiles(weights, setting)])
            else:
                found.append([gated.respond(weights, *map(convert, inputs))])
        for ours, theirs in zip(*found, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=2e-5 * np.abs(ours).max())


def test_foreign_checkpoints_are_refused(tmp_path):
    path, tensors = tmp_path / "a.safetensors", LiftedNetwork().state_dict()
    ours = {"format": "nhcsr-fenics", "version": "1", "network": "lifted", "config": "{}"}
    for change, words in (
        ({"format": "pt"}, "not an nhcsr"),
        ({"version": "2"}, "upgrade"),
        ({"config": '{"width": 8}'}, "fit"),
    ):
        safetensors.torch.save_file(tensors, path, ours | change)
        with pytest.raises(ValueError, match=words):
            checkpoint.load(path)
    torch.save(tensors, path)
    with pytest.raises(ValueError, match="pickle"):
        checkpoint.load(path)
