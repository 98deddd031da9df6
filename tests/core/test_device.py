"""The device's code against Numba's, on a GPU if there is one and otherwise on the CPU."""

import math

import numpy as np
import pytest
import scipy.ndimage

import nhcsr_fenics as nh
from nhcsr_fenics.core import denoising, devices
from nhcsr_fenics.grid.components import labelled
from nhcsr_fenics.networks import device
from tests.support.device_media import MEDIA, assert_agree, blobs, field, scaled_flow
from tests.support.launch import launch

torch = pytest.importorskip("torch")
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


@pytest.fixture
def compare(monkeypatch):
    """Check that a function of `device=` gives the same with torch as with Numba."""

    def check(function, tolerance=3e-4):
        monkeypatch.delenv("NHCSR_BACKEND", raising=False)
        expected = function(device="cpu")
        monkeypatch.setenv("NHCSR_BACKEND", "torch")
        denoising._last_restored.clear()
        assert_agree(function(device=DEVICE), expected, tolerance)

    return check


@pytest.mark.parallel
@pytest.mark.parametrize("name", MEDIA)
def test_conductivities_agree(name, compare):
    A = MEDIA[name]()
    compare(lambda **options: nh.tortuosity(A, **options))
    compare(lambda **options: nh.effective_conductivity(A, **options))
    compare(lambda **options: nh.effective_conductivity(A, periodic=True, **options))


@pytest.mark.parametrize("name", ["pores", "islands", "means"])
def test_flows_agree(name, compare):
    compare(lambda **options: scaled_flow(MEDIA[name](), **options))


@pytest.mark.parametrize("name", ["samples", "means"])
def test_resolution_errors_agree(name, compare):
    compare(lambda **options: nh.resolution_error(MEDIA[name](), **options), 0.03)


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("islands", {}),
        ("pores", {"reaction": 1.0}),
        ("lognormal in 2D", {"reaction": 30.0}),
        ("means", {"reaction": 1e4}),
        ("contrast in 2D", {"r": 4}),
    ],
)
def test_fields_agree(name, terms, compare):
    compare(lambda **options: field(MEDIA[name](), **terms, **options))


@pytest.mark.parametrize("options", [{"tol": 1e-8}, {"pixel_size": (1, 1.4, 3)}])
@pytest.mark.parametrize("dtype", [np.uint16, ">f4"])
def test_options_and_stored_types_agree(options, dtype, compare):
    A = (blobs((8, 9, 10), 1) > -0.8).astype(dtype)[::-1]
    compare(lambda **device: nh.tortuosity(A, **options, **device))


@pytest.mark.parallel
@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (2, 1, 3), (30, 30, 1)])
@pytest.mark.filterwarnings("ignore:the flow passes features that are too thin")
def test_thin_images_agree(shape, compare):
    A = np.exp(np.random.default_rng(0).normal(0, 0.2, shape))
    compare(lambda **options: nh.effective_conductivity(A, periodic=True, **options))
    scan = nh.Scan(A, pixels="samples")
    compare(lambda **options: nh.effective_conductivity(scan, periodic=True, **options))


@pytest.mark.parametrize("name", ["lognormal", "contrast in 2D"])
def test_gradients_agree_and_stay_on_their_device(name, compare):
    def gradient(device):
        A = torch.tensor(MEDIA[name](), device=device, requires_grad=True)
        nh.effective_conductivity(A, tol=1e-5)[:, 0].sum().backward()
        assert A.grad.device == A.device
        return A.grad.cpu().numpy()

    compare(gradient)


@pytest.mark.parallel
@pytest.mark.parametrize("pixels", ["blocks", "samples"])
def test_a_rank_may_have_nothing_but_solid(pixels, compare):
    scan = nh.Scan(np.pad(blobs((30, 80), 3) > -1.8, [(0, 60), (0, 0)]), pixels=pixels)
    compare(lambda **options: nh.tortuosity(scan, **options))


@pytest.mark.parametrize(
    "stored",
    [
        lambda A: A.bfloat16(),
        lambda A: A.to(torch.float8_e4m3fn),
        lambda A: A.to_sparse(),
        lambda A: (-1j * A).conj().imag,  # torch negates this view only when it is read.
    ],
)
def test_a_tensor_of_any_type_and_layout_stands_for_its_values(stored):
    layers = stored(torch.tensor([[1.0, 1, 4, 4]] * 4, device=DEVICE))
    scan = nh.Scan(layers, mask=torch.ones(4, 4, dtype=bool, device=DEVICE))
    for A in (layers, scan):
        assert nh.flow(A).conductivity == pytest.approx(1.6, rel=1e-3)


def test_tensors_and_devices_that_cannot_serve_are_refused_in_a_line():
    with pytest.raises(ValueError, match="a Scan would lose"):
        nh.Scan(torch.ones(4, 4, requires_grad=True))
    with pytest.raises(ValueError, match="holds no values"):
        nh.tortuosity(torch.ones(4, 4, device="meta"))
    for name in ("gpu", "meta", "xla"):
        with pytest.raises(ValueError, match=f"^device '{name}' cannot be used.*'cuda'.{{,400}}$"):
            nh.tortuosity(np.ones((4, 4)), device=name)


def test_a_sealed_sample_conducts_nothing(monkeypatch):
    monkeypatch.setenv("NHCSR_BACKEND", "torch")
    pores = np.indices((20, 20, 60)).sum(0) != 50  # The wall's two sides touch along edges.
    assert nh.tortuosity(pores, device=DEVICE) == math.inf


@pytest.mark.parametrize("seed", range(8))
def test_clusters_are_scipys(seed):
    rng = np.random.default_rng(seed)
    mask = rng.random(rng.integers(1, 60, 2 + seed % 2)) < rng.uniform(0.2, 0.7)
    labels, count = labelled(torch.tensor(mask, device=DEVICE))
    expected, expected_count = scipy.ndimage.label(mask)
    assert count == expected_count
    np.testing.assert_array_equal(labels.cpu(), expected)


def test_a_gpu_is_looked_for_only_where_it_would_pay(monkeypatch):
    looked_for = []
    monkeypatch.setattr(device, "choose", lambda *_: looked_for.append(True) or "cpu")
    nh.tortuosity(MEDIA["pores"]())
    for name in ("_CELLS_TO_START", "_CELLS_TO_LAUNCH"):
        monkeypatch.setattr(devices, name, 1000)
    nh.tortuosity(MEDIA["pores"](), r=1)  # No network runs in a plain fine solve.
    field(MEDIA["contrast in 2D"](), r=4)
    assert not looked_for
    nh.tortuosity(MEDIA["pores"]())
    assert looked_for


def test_on_a_stand_in_for_a_gpu():
    options = "-q", "-x", "-p", "no:cacheprovider", "tests/scripts/on_stand_in.py"
    out, _ = launch("-m", "pytest", *options, timeout=300)
    assert " passed" in out


def test_the_benchmark_runs():
    if DEVICE == "cuda":
        pytest.skip("with a GPU it takes minutes")
    out, _ = launch("benchmarks/gpu.py", timeout=300)
    assert "| A training step |" in out
