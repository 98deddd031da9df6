"""The networks as `correct` runs them: `paper`, tiles, devices and torch's settings."""

import numpy as np
import pytest
import torch

import nhcsr_fenics as nh
from nhcsr_fenics.elements import lifted as tiles
from nhcsr_fenics.networks import checkpoint, device
from nhcsr_fenics.networks.paper import tiles as queries
from nhcsr_fenics.networks.paper.network import PaperNetwork
from tests.support.plain import FLOW, Case, distance, nodal, random_medium, resampled, rock
from training import testing_media

A = random_medium(64)


def corrected(A=A, alpha=8, **arguments):
    return nodal(nh.correct(nh.solve_coarse(A, len(A) // 4), A, alpha, **arguments))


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


@pytest.mark.parametrize("model", ["lifted", "paper"])
def test_the_users_precision_neither_matters_nor_changes(model):
    expected, backend = corrected(model=model), torch.backends.mkldnn
    backend.matmul.fp32_precision = backend.conv.fp32_precision = "bf16"
    torch.backends.cudnn.conv.fp32_precision = "tf32"
    try:
        checkpoint._read.cache_clear()
        assert distance(corrected(model=model), expected) < 1e-6
        with device.inference("cuda:0"):
            assert torch.backends.cudnn.conv.fp32_precision == "ieee"
        assert torch.backends.cudnn.conv.fp32_precision == "tf32"
        assert backend.matmul.fp32_precision == backend.conv.fp32_precision == "bf16"
    finally:
        backend.matmul.fp32_precision = backend.conv.fp32_precision = "none"


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@pytest.mark.parametrize("model", ["lifted", "paper"])
def test_cuda_agrees_with_the_cpu(model):
    assert device.choose(None, torch.cuda.device_count()) == "cuda:0"
    assert device.choose("cuda", 1) == f"cuda:{1 % torch.cuda.device_count()}"
    on_gpu = corrected(model=model, device="cuda")
    assert distance(on_gpu, corrected(model=model, device="cpu")) < 1e-5
