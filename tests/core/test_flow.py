"""`flow`: its numbers, arrays, picture and file, against closed forms and invariants."""

import math

import numpy as np
import pytest
from scipy import ndimage

import nhcsr_fenics as nh
from nhcsr_fenics.runtime.mpi import MPI

COMM = MPI.COMM_WORLD


def whole(flow):
    """Give every rank the whole u and flux."""
    return COMM.bcast(flow.gather())


def smooth_noise(shape):
    return ndimage.gaussian_filter(np.random.default_rng(1).normal(size=shape), 3, mode="wrap")


@pytest.mark.parametrize(
    "options", [{}, {"r": 2}, {"periodic": True}, {"pixel_size": (0.5, 40)}], ids=str
)
@pytest.mark.parallel
def test_layers_in_series(options):
    layers = np.array([1.0, 4, 4, 2, 50, 1])
    flow = nh.flow(np.tile(layers, (2, 1)), **options)
    width, height = options.get("pixel_size", (1, 1))
    resistances = width / layers
    q = 1 / resistances.sum()
    assert (flow.conductivity, flow.discharge) == pytest.approx(
        (6 * width * q, 2 * height * q), 1e-4
    )
    assert flow.u.shape == (len(flow.rows), 6) and flow.porosity == pytest.approx(1)
    u, flux = whole(flow)
    expected = 1 - q * (np.cumsum(resistances) - resistances / 2)
    level = (u - expected).mean() if "periodic" in options else 0
    np.testing.assert_allclose(u - level, np.tile(expected, (2, 1)), atol=1e-3)
    np.testing.assert_allclose(flux / q, np.broadcast_to([1, 0], (2, 6, 2)), atol=2e-3)


@pytest.mark.parallel
def test_pores_that_do_not_span_have_their_ends_value_or_none():
    pores = np.zeros((7, 8), bool)
    pores[0] = pores[2, :3] = pores[4, 5:] = pores[6, 3:5] = True
    flow = nh.flow(pores)
    u, flux = whole(flow)
    expected = np.full(pores.shape, np.nan)
    expected[0], expected[2, :3], expected[4, 5:] = 1 - (np.arange(8) + 0.5) / 8, 1, 0
    np.testing.assert_allclose(u, expected, atol=1e-3)
    assert not flux[1:].any() and flux[0, :, 0] == pytest.approx(1 / 8, rel=1e-3)
    assert (flow.porosity, flow.tortuosity) == pytest.approx((16 / 56, 2), rel=1e-3)
    sealed = nh.flow(pores, "y")
    assert sealed.tortuosity == math.inf and math.isnan(sealed.estimate_error())
    assert not sealed.flux.any()
    sealed.plot()


@pytest.mark.parallel
def test_a_full_tensor_turns_the_flux():
    flow = nh.flow(np.ones((4, 6, 1, 1)) * [[3.0, 1], [1, 2]], "y", periodic=True)
    np.testing.assert_allclose(whole(flow)[1], np.broadcast_to([1 / 4, 2 / 4], (4, 6, 2)), 1e-3)


def media():
    plane, volume = smooth_noise((40, 48)), smooth_noise((14, 20, 20))
    grey = (0.5 + plane / plane.std() * 3).clip(0, 1)
    return {
        "contrast": (nh.Scan(np.where(plane > 0, 1e4, 1)), {}),
        "periodic": (nh.Scan(plane > -0.03), {"periodic": True}),
        "tensors": (nh.Scan(np.exp(9 * plane)[..., None, None] * [[2, 0.5], [0.5, 1]]), {}),
        "core": (nh.Scan(volume > -0.01, mask="cylinder", pixel_size=(1, 1, 2)), {}),
        "samples": (nh.Scan(volume > -0.01, pixels="samples"), {}),
        "means": (nh.Scan(1 + 9 * grey, pixels="means"), {}),
    }


@pytest.mark.parametrize("name", media())
@pytest.mark.parallel
def test_every_layer_carries_the_discharge(name):
    scan, options = media()[name]
    axis = "z" if scan.values.ndim == 3 else "y"
    flow = nh.flow(scan, axis, **options)
    assert flow.tortuosity == pytest.approx(nh.tortuosity(scan, axis, **options), rel=2e-3)
    along = whole(flow)[1][..., -1]
    length = len(along) * (scan.pixel_size or [1])[-1]
    inside = np.ones(along.shape, bool) if scan.mask is None else scan.inside()
    by_layer = [layer[where].mean() for layer, where in zip(along, inside, strict=True)]
    np.testing.assert_allclose(np.multiply(by_layer, length), flow.conductivity, rtol=5e-3)
    if scan.pixels != "blocks":
        assert flow.estimate_error() == pytest.approx(nh.resolution_error(scan)[-1], rel=0.05)


@pytest.mark.parallel
def test_the_estimate_is_the_change_on_split_pixels():
    board = 100.0 ** (np.add(*np.indices((32, 32)) // 4) % 2)
    flow = nh.flow(board)
    split = nh.effective_conductivity(board.repeat(4, 0).repeat(4, 1))[0, 0]
    assert flow.estimate_error() == pytest.approx(abs(split / flow.conductivity - 1), abs=2e-4)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parallel
def test_graded_layers_are_saved_and_drawn_in_their_place(dim, tmp_path):
    folder = COMM.bcast(tmp_path)
    layers = np.broadcast_to(np.array([1.0, 6, 2]).reshape(3, *[1] * (dim - 1)), (3, 4, 5)[:dim])
    sizes = [*[2] * (dim - 1), [1, 3, 2]]
    flow = nh.flow(nh.Scan(layers, pixel_size=sizes, origin=10), "xyz"[dim - 1])
    assert flow.conductivity == pytest.approx(6 / 2.5, rel=1e-4)
    figure = flow.plot(folder / "a" / "flow.png", unit="mm")
    flow.save(folder / "flow.vtkhdf")
    assert (folder / "a" / "flow.png").exists() and (figure is None) == (COMM.rank > 0)
    if figure is not None:
        assert figure.axes[0].get_ylim() == (10, 16)
        assert figure.axes[0].get_xlabel() == "x / mm" and "flux" in figure.axes[-1].get_ylabel()

    image = pytest.importorskip("pyvista").read(folder / "flow.vtkhdf")
    assert image.bounds[2 * dim - 2 : 2 * dim] == (10, 16)
    layer = np.searchsorted([11, 14], image.cell_centers().points[:, dim - 1])
    assert np.array_equal(image.cell_data["A"], np.take([1, 6, 2], layer))
    np.testing.assert_allclose(image.cell_data["u"], np.take([0.8, 0.5, 0.2], layer), atol=1e-3)
    np.testing.assert_allclose(image.cell_data["flux"] - 0.4 * np.eye(3)[dim - 1], 0, atol=1e-3)


def test_a_projection_shows_the_bottleneck_and_the_section_is_the_chosen_one():
    pores = np.ones((8, 10, 12), bool)
    pores[:, :, 7] = False
    pores[2, 6, 7] = True
    flow = nh.flow(pores)
    axes = flow.plot(section=("y", 6)).axes
    assert axes[0].get_title().endswith("y = 6.5")
    assert np.array_equal(~axes[0].images[0].get_array().mask, pores[:, 6])
    for ax, neck in zip(axes[3:6], [(6, 7), (2, 7), (2, 6)], strict=True):
        shown = ax.images[0].get_array()
        assert shown[neck] == shown.max() == pytest.approx(80, rel=0.01)
    for section, cause in {("y", 10): "10 layers", "w": "must be an axis"}.items():
        with pytest.raises(ValueError, match=cause):
            flow.plot(section=section)
    with pytest.raises(ValueError, match="must end in"):
        flow.save("flow.xdmf")


def test_a_mask_that_changes_along_the_flow_gives_no_conductivity():
    with pytest.warns(nh.IllPosedWarning, match="mask changes along x"):
        flow = nh.flow(nh.Scan(np.ones((8, 8)), mask="cylinder"))
    assert math.isnan(flow.conductivity) and flow.discharge > 0


def test_whole_numbers_are_said_to_look_like_labels():
    labels = np.tile(np.array([[0], [85], [170]], np.uint8), 4)
    with pytest.warns(nh.AmbiguousInputWarning, match="look like labels"):
        nh.tortuosity(labels)
    for A in labels.astype(float), labels // 170 * 255:
        assert nh.tortuosity(A) == pytest.approx(1, rel=1e-3)


@pytest.mark.parallel
def test_a_saved_core_tells_its_solid_from_the_air_around_it(tmp_path):
    A = np.ones((4, 8, 8))
    A[:, :4] = 0
    path = COMM.bcast(tmp_path) / "core.vtkhdf"
    nh.flow(nh.Scan(A, mask="cylinder"), "z").save(path)
    fields = pytest.importorskip("pyvista").read(path).cell_data
    assert fields["flux"][fields["mask"] == 1, 2].mean() * 4 == pytest.approx(0.5, rel=1e-3)
