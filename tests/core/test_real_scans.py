"""What real scans hold: straight pores, thin walls, blur, and noise with a grain."""

import math

import numpy as np
import pytest
from scipy import ndimage

import nhcsr_fenics as nh


def means_of(is_inside, side):
    """Average a function of y and x over the pixels of a square, from 8 x 8 points in each."""
    y, x = (np.indices((8 * side,) * 2) + 0.5) / 8
    return is_inside(y, x).reshape(side, 8, side, 8).mean((1, 3))


def scanned(shares, phases, blur, level=0.0, grain=0.0):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shares.shape), grain)
    grey = ndimage.gaussian_filter(shares, blur) + level * noise / noise.std()
    worse, better = phases
    return nh.Scan(worse + (better - worse) * grey, pixels="means", phases=phases)


def along_x(scan):
    return nh.effective_conductivity(scan)[0, 0]


@pytest.mark.parametrize("width", [3, 5])
@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize(("pixels", "worse"), [("samples", 0), ("samples", 0.02), ("means", 0)])
def test_straight_pores_have_no_tortuosity(width, axis, pixels, worse):
    section = means_of(lambda y, x: np.hypot(y % 8 - 3.7, x % 8 - 4.1) < width / 2, 16)
    if pixels == "samples":
        section = section.round()
    A = np.moveaxis(np.broadcast_to(worse + section, (9, 16, 16)), 0, axis)
    scan = nh.Scan(A, pixel_size=(1, 1.5, 1), pixels=pixels)
    assert nh.tortuosity(scan, "zyx"[axis]) == pytest.approx(1, abs=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("wall", [0, 1e-5])
@pytest.mark.parametrize("normal", [(0.6, 1), (0.3, 0.5, 1)])
def test_a_wall_that_pixels_touch_across_is_named(wall, normal):
    offsets = np.indices((24,) * len(normal)) - 11.5
    distance = np.abs(np.tensordot(normal, offsets, 1)) / np.linalg.norm(normal)
    scan = nh.Scan(np.where(distance < 0.625, wall, 1), pixels="samples")
    with pytest.warns(UserWarning, match="passes between pixels that only touch"):
        nh.tortuosity(scan)
    assert nh.resolution_error(scan)[0] >= 1
    thick = nh.Scan(np.where(distance < 1.1, 0, 1), pixels="samples")
    assert nh.tortuosity(thick) == math.inf


@pytest.mark.parametrize(("width", "blur"), [(5, 1), (3, 1), (3.4, 1.5), (5, 1.5)])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_crack_whose_phase_no_pixel_reaches(width, blur, dim):
    section = means_of(lambda y, x: np.abs(x - 20.5) > width / 2, 48)[:14]
    scan = scanned(np.broadcast_to(section, (8, 14, 48)[-dim:]), (0.02, 1), blur)
    assert scan.values.min() > 0.025
    assert along_x(scan) == pytest.approx(48 / (48 - width + width / 0.02), rel=0.1)
    crop = scan[..., 10:34]
    assert along_x(crop) == pytest.approx(24 / (24 - width + width / 0.02), rel=0.1)
    with pytest.warns(UserWarning, match="name the two pure phases in phases="):
        along_x(nh.Scan(crop.values, pixels="means"))


@pytest.mark.parametrize(("level", "bar"), [(0.05, 0.03), (0.1, 0.05)])
@pytest.mark.parametrize("grain", [0, 1])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_fibre_in_noise_gives_maxwells_formula(level, bar, grain, dim):
    section = means_of(lambda y, x: np.hypot(y - 16.2, x - 15.7) < 4, 32)
    scan = scanned(np.broadcast_to(section, (32,) * dim), (1, 470), 1, level, grain)
    polarised = section.mean() * 469 / 471
    assert along_x(scan) == pytest.approx((1 + polarised) / (1 - polarised), rel=bar)


@pytest.mark.parallel
@pytest.mark.parametrize(("blur", "level", "grain"), [(0, 0, 0), (1, 0.03, 0), (1, 0.03, 1)])
@pytest.mark.parametrize(("grey", "worse"), [(0.25, 0), (0.5, 0.01), (0.8, 0)])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_layer_of_a_third_grey_conducts_as_that_grey(blur, level, grain, grey, worse, dim):
    shares = np.ones((20, 20, 40)[-dim:])
    shares[..., 14:24] = grey
    with pytest.warns(nh.AmbiguousInputWarning, match="wide regions have a grey between them"):
        ours = along_x(scanned(shares, (worse, 1), blur, level, grain))
    in_series = 40 / (30 + 10 / (worse + (1 - worse) * grey))
    assert ours == pytest.approx(in_series, rel=0.12 if level else 0.01)


@pytest.mark.parametrize(("grey", "bar"), [(0.02, 0.15), (0.3, 0.04), (0.97, 0.02)])
def test_a_third_grey_among_pores_gives_what_a_finer_scan_does(grey, bar):
    """The layer's rim is solved as blocks, which thins it by up to one of its 12 pixels."""

    def conductivity(y, x):
        pores = np.hypot(y % 16 - 8.2, x % 16 - 7.7) > 5.5
        return np.where(np.abs(x + 0.2 * y - 29) < 6, grey, pores)

    y, x = (np.indices((8 * 48,) * 2) + 0.5) / 8
    with pytest.warns(nh.AmbiguousInputWarning, match=f"about {grey:.0%} of the way"):
        flow = nh.flow(nh.Scan(means_of(conductivity, 48), pixels="means"), "x")
    assert flow.conductivity == pytest.approx(nh.flow(conductivity(y, x), "x").conductivity, bar)
    assert flow.porosity == pytest.approx(conductivity(y, x).mean(), abs=0.005)


def test_a_mineral_that_is_a_little_darker_than_the_rest_stays_solid():
    shares = np.ones((48, 48))
    shares[:, 12:36] = 0
    shares[20:36, 12:36] = 0.05
    assert along_x(scanned(shares, (0, 1), 1, 0.03)) == 0
