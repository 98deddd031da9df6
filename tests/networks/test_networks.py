"""The networks and their checkpoints."""

import json
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import safetensors.torch
import torch

import nhcsr_fenics as nh
from nhcsr_fenics.elements import lifted as tiles
from nhcsr_fenics.elements.base import Layout
from nhcsr_fenics.elements.classes import ElementClasses, window_keys
from nhcsr_fenics.grid.cell import Setting
from nhcsr_fenics.grid.grid import Grid
from nhcsr_fenics.media.image import Image
from nhcsr_fenics.networks import checkpoint, device
from nhcsr_fenics.networks.gated import features as gated_features
from nhcsr_fenics.networks.gated import network as gated
from nhcsr_fenics.networks.lifted import decoder
from nhcsr_fenics.networks.lifted import network as lifted
from nhcsr_fenics.networks.lifted.features import features
from nhcsr_fenics.networks.paper import tiles as queries
from nhcsr_fenics.networks.paper.network import PaperNetwork, network_inputs
from nhcsr_fenics.runtime import threads
from tests.support.launch import ROOT
from tests.support.plain import FLOW, Case, distance, nodal, random_medium, resampled, rock
from training import testing_media
from training.lifted import edges
from training.lifted.condensed import laplacian
from training.networks import LiftedNetwork

A = random_medium(64)


def corrected(A=A, alpha=8, **arguments):
    return nodal(nh.correct(nh.solve_coarse(A, len(A) // 4), A, alpha, **arguments))


@pytest.mark.parametrize("seed", range(5))
def test_element_matrices_are_semi_definite_whatever_the_weights(seed, tmp_path):
    torch.manual_seed(seed)
    network, aspect = LiftedNetwork(), 10 ** np.random.default_rng(seed).uniform(-1, 1)
    with torch.no_grad():
        network.layers[-1].weight *= 30
    checkpoint.save(tmp_path / "a.safetensors", network)
    lengths = aspect**-0.5, aspect**0.5
    layout = Layout(Image(A[:9, :7] / 100), (1, 1), (4, 3), lengths, (True,) * 4)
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


def test_tiles_of_lifted_leave_no_seams(monkeypatch):
    whole = corrected()
    monkeypatch.setattr(tiles, "_TILE_PIXELS", 1)
    assert distance(corrected(), whole) < 1e-6


@pytest.mark.parametrize(
    "options",
    [
        {"encoder": "swin", "blocks": 1, "layers": 2},
        {"encoding": "lte"},
        {"encoding": "ipe", "multiscale": False},
        {"encoding": "plain", "coefficient": False},
    ],
)
def test_variants_of_paper_load_by_path_and_leave_no_seams(tmp_path, monkeypatch, options):
    checkpoint.save(path := tmp_path / "mine.safetensors", PaperNetwork(**{"blocks": 1} | options))
    whole = corrected(alpha=4, model=path)
    monkeypatch.setattr(queries, "_TILE_PIXELS", 1)
    assert (
        distance(corrected(alpha=4, model=path), whole)
        < 1e-5
        < distance(corrected(alpha=4, model="paper"), whole)
    )


def test_the_bicubic_lift_lands_on_pixel_centres():
    lift = network_inputs(torch.linspace(0, 1, 9).expand(1, 9, 9), torch.ones(1, 8, 8))[0, 0]
    np.testing.assert_allclose(lift[3, 1:-1], (np.arange(1, 7) + 0.5) / 8, atol=1e-6)


def test_paper_on_random_media():
    found = []
    for A in testing_media.drawn(lambda rng, shape: rng.integers(2, size=shape), 4):
        u_h = nh.solve_coarse(A, 32)
        reference, coarse = (
            nodal(nh.correct(u_h, A, 16, tol=1e-4)),
            resampled(nodal(u_h), (513, 513)),
        )
        best_rescaled = coarse * (coarse * reference).sum() / (coarse**2).sum()
        found.append(
            [distance(u, reference) for u in (corrected(A, 16, model="paper"), best_rescaled)]
        )
    paper, rescaled = np.mean(found, 0)
    assert paper < min(0.06, rescaled)


@pytest.mark.parametrize("name", ["Berea", "soil"])
def test_paper_beats_the_coarse_solution_on_scans(media, name):
    A = testing_media.scans(media)[name][100:228, 60:188]
    reference, coarse = (
        corrected(A, 8, tol=1e-4),
        resampled(nodal(nh.solve_coarse(A, 32)), (257, 257)),
    )
    assert distance(corrected(A, 8, model="paper"), reference) < distance(coarse, reference)


@pytest.mark.parametrize(
    ("case", "cells", "words"),
    [
        (Case(A, f=lambda s, t: s), 16, "source"),
        (Case(A, dirichlet=FLOW), 16, "boundary values"),
        (Case(A**2), 16, "contrast of 1e"),
        (Case(A), 8, "8x8 pixels a cell"),
    ],
)
def test_paper_names_what_it_was_not_trained_for(case, cells, words):
    with pytest.warns(UserWarning, match=words) as caught:
        nh.correct(case.solve(cells, "arithmetic"), case.A, 2, model="paper")
    assert caught[0].filename == __file__ and ";" not in str(caught[0].message)


def test_tol_continues_from_paper():
    case = Case(rock(64))
    assert (
        case.errors(nh.correct(nh.solve_coarse(case.A, 16), case.A, 8, model="paper", tol=1e-6))[1]
        < 1e-6
    )


@pytest.mark.parametrize("model", ["lifted", "paper"])
def test_the_users_torch_settings_neither_matter_nor_change(model):
    expected, threads, state = (
        corrected(model=model),
        torch.get_num_threads(),
        torch.get_rng_state(),
    )
    checkpoint._read.cache_clear()
    torch.set_num_threads(7)
    torch.set_default_dtype(torch.float64)
    try:
        # A tensor that is made without naming the network's device lands on "meta", and fails.
        with torch.device("meta"), torch.autocast("cpu"):
            assert distance(corrected(model=model, device="cpu"), expected) < 1e-6
        assert torch.get_num_threads() == 7 and torch.is_grad_enabled()
        assert torch.equal(torch.get_rng_state(), state)
    finally:
        torch.set_default_dtype(torch.float32)
        torch.set_num_threads(threads)


def test_no_tensor_is_made_on_the_cpu_when_the_network_is_elsewhere():
    weights, setting = LiftedNetwork().to("meta").weights, Setting(4, 4, 1.0)
    inputs = torch.ones(20, 6, 6, device="meta"), torch.ones(8, 5, 5, device="meta")
    encoding = lifted.encode(lifted.fold(weights, setting), *inputs)
    assert all(part.is_meta for part in (*encoding, lifted.edge_profiles(weights, setting)))
    image = torch.ones(1, 9, 9, device="meta")
    paper, at = PaperNetwork().to("meta"), torch.ones(1, 5, 2, device="meta")
    assert paper(paper.encode(network_inputs(image, image)), at, 4, at[..., 0]).is_meta


def test_ranks_share_the_cores():
    with threads.using(1), device.inference("cpu", with_torch=True):
        assert torch.get_num_threads() == 1


@pytest.mark.parametrize("model", ["lifted", "paper"])
def test_the_users_precision_neither_matters_nor_changes(model):
    expected, backend = corrected(model=model), torch.backends.mkldnn
    backend.matmul.fp32_precision = backend.conv.fp32_precision = "bf16"
    torch.backends.cudnn.conv.fp32_precision = "tf32"
    try:
        checkpoint._read.cache_clear()
        assert distance(corrected(model=model), expected) < 1e-6
        with device.inference("cuda:0", with_torch=True):
            assert torch.backends.cudnn.conv.fp32_precision == "ieee"
        assert torch.backends.cudnn.conv.fp32_precision == "tf32"
        assert backend.matmul.fp32_precision == backend.conv.fp32_precision == "bf16"
    finally:
        backend.matmul.fp32_precision = backend.conv.fp32_precision = "none"


def test_an_inherited_precision_is_still_inherited_after_a_call():
    products = torch.backends.mkldnn.matmul, torch.backends.cuda.matmul
    torch.backends.fp32_precision = "tf32"
    try:
        with device.inference("cpu", with_torch=True):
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

    with Recorder():
        assert device.choose("meta", 0) == "meta"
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


def test_repeated_surroundings_get_what_each_would_get_alone():
    folded = lifted.fold(checkpoint.load("lifted").weights, Setting(4, 4, 1.0))
    inputs = features(rock(40) / 100, np.array([0, -1, -1, 36]))
    for once, each in zip(
        tiles._encode_distinct(folded, *inputs), tiles._encode_all(folded, *inputs), strict=True
    ):
        np.testing.assert_allclose(once, each, atol=1e-5)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@pytest.mark.parametrize("model", ["lifted", "paper"])
def test_cuda_agrees_with_the_cpu(model):
    assert device.choose(None, torch.cuda.device_count()) == "cuda:0"
    assert device.choose("cuda", 1) == f"cuda:{1 % torch.cuda.device_count()}"
    assert distance(corrected(model=model), corrected(model=model, device="cpu")) < 1e-5


@pytest.mark.parametrize("name", ["lifted", "paper", "gated2d", "gated3d"])
def test_shipped_weights_are_small_finished_and_say_how_they_were_made(name):
    path = Path(checkpoint.__file__).with_name("weights") / f"{name}.safetensors"
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata()
    assert path.stat().st_size < 5e6 and metadata["version"] == "1"
    assert metadata["command"] in (ROOT / "docs" / "training.md").read_text()
    assert json.loads(metadata["history"])[-1]["step"] > 10_000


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
