"""Tests on the stand-in for a GPU, which `test_device.py` runs in a process of its own."""

import math

import numpy as np
import pytest
import torch

import nhcsr_fenics as nh
from nhcsr_fenics.core import denoising, devices
from nhcsr_fenics.networks import device
from tests.support import stand_in_device
from tests.support.device_media import MEDIA, assert_agree, blobs, field, scaled_flow
from tests.support.stand_in_device import NAME, traffic

stand_in_device.register()
PORES = blobs((40, 40, 40)) > -0.2


@pytest.fixture(autouse=True)
def sound_device(monkeypatch):
    """No restored scan is kept, so that each call runs the denoiser."""
    monkeypatch.setattr(denoising, "fingerprint", lambda _: object())
    traffic.reset()


@pytest.mark.parametrize("name", ["pores", "pores in 2D", "samples", "means", "noisy", "extruded"])
@pytest.mark.parametrize("periodic", [False, True])
def test_no_flow_mixes_devices(name, periodic):
    A = MEDIA[name]()
    ours = scaled_flow(A, periodic=periodic, device=NAME)
    assert traffic.operations > 500
    assert_agree(ours, scaled_flow(A, periodic=periodic, device="cpu"))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("pores", {"reaction": 1.0}),
        ("samples", {"reaction": 30.0}),
        ("contrast in 2D", {"r": 4}),
        ("contrast in 2D", {"r": 2, "model": "paper"}),
    ],
)
def test_no_field_mixes_devices(name, options):
    A = MEDIA[name]()
    ours = field(A, device=NAME, **options)
    assert traffic.operations > 300
    assert_agree(ours, field(A, device="cpu", **options))


@pytest.mark.parametrize("pixels", ["blocks", "samples"])
def test_the_image_goes_up_once_and_only_numbers_come_down(pixels):
    scan = nh.Scan(PORES, pixels=pixels)
    nh.tortuosity(scan, device=NAME)  # This sends the weights and the constant tables.
    traffic.reset()
    nh.tortuosity(scan, device=NAME)
    *others, largest = sorted(traffic.up)
    assert largest == scan.values.nbytes
    assert sum(others) < 0.5 * PORES.size
    assert sum(traffic.down) < 0.02 * PORES.size


def test_the_elements_of_a_field_are_not_sent_back_up():
    A = MEDIA["lognormal in 2D"]()
    field(A, device=NAME)
    traffic.reset()
    u = field(A, device=NAME)
    assert max(traffic.up) == u.nbytes < max(traffic.down)


def test_a_flows_two_arrays_come_down_once():
    flow = nh.flow(PORES, device=NAME)
    large = [size for size in traffic.down if size > 0.02 * PORES.size]
    assert large == [flow.u.nbytes, flow.flux.nbytes]


@pytest.mark.parametrize("periodic", [False, True])
def test_a_tensor_and_its_gradient_stay_on_their_device(periodic):
    values = np.exp(blobs((90, 100))) * (blobs((90, 100), seed=1) > -0.8)
    gradients = []
    for name in ("cpu", NAME):
        A = torch.tensor(values).to(name).requires_grad_()
        traffic.reset()
        K = nh.effective_conductivity(A, periodic=periodic)
        (K[0, 0] + K[0, 1]).backward()
        assert K.device == A.grad.device == A.device
        assert sum(traffic.down) < values.nbytes / 10
        gradients.append(A.grad.cpu().numpy())
    assert_agree(*gradients, 3e-3)


@pytest.mark.parametrize("options", [{"r": 1}, {"device": "cpu"}, {"pixel_size": (1, 1, 40)}])
def test_a_tensor_comes_down_for_what_runs_on_the_cpu(options):
    values = np.exp(blobs((20, 20, 20)))
    ours = nh.tortuosity(torch.tensor(values).to(NAME), **options)
    assert_agree(ours, nh.tortuosity(values, **options))


@pytest.mark.parametrize("value", [-1, math.nan, math.inf])
def test_a_bad_value_in_a_tensor_is_named(value):
    A = torch.ones(4, 5, 6)
    A[1, 2, 3] = value
    with pytest.raises(ValueError, match=r"at \[1, 2, 3\]"):
        nh.tortuosity(A.to(NAME))


@pytest.fixture
def only_gpu(monkeypatch):
    """Make the stand-in the GPU that `device=None` finds, and worth taking at any size."""
    choose = device.choose
    monkeypatch.setattr(device, "choose", lambda name, index: choose(name or NAME, index))
    monkeypatch.setattr(devices, "_CELLS_TO_START", 0)


CALLS = {
    "flow": lambda **options: scaled_flow(MEDIA["samples"](), **options),
    "field": lambda **options: field(MEDIA["lognormal in 2D"](), **options),
    "noisy": lambda **options: nh.tortuosity(MEDIA["noisy"](), **options),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_failure_at_any_stage_finishes_on_the_cpu(name, only_gpu):
    expected = CALLS[name]()
    total = traffic.operations
    assert total > 500
    for operation in np.linspace(10, total - 2, 5).astype(int):
        traffic.reset(failing_after=operation)
        assert_agree(CALLS[name](), expected)
        assert traffic.operations >= operation


def test_a_failure_in_the_backward_pass_finishes_on_the_cpu():
    gradients = []
    for operation in (None, 50):
        A = torch.tensor(np.exp(blobs((70, 70)))).to(NAME).requires_grad_()
        tortuosity = nh.tortuosity(A)
        traffic.reset(failing_after=operation)
        tortuosity.backward()
        gradients.append(A.grad.cpu().numpy())
    assert_agree(*gradients)


@pytest.mark.parametrize("name", CALLS)
def test_a_device_that_was_asked_for_fails_with_a_clear_error(name):
    traffic.reset(failing_after=300)
    with pytest.raises(RuntimeError, match=f"'{NAME}:0' has too little memory.*pass 'cpu'"):
        CALLS[name](device=NAME)


def test_a_tolerance_out_of_reach_is_not_blamed_on_the_device():
    with pytest.raises(RuntimeError, match=r"^tol=1e-17 was not reached"):
        nh.tortuosity(MEDIA["pores"](), tol=1e-17, device=NAME)
