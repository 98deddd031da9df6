"""Samples and means of smooth media, against closed forms and against much finer solves."""

import functools
import math
import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy import ndimage
from ufl import dot, dx, grad

import nhcsr_fenics as nh
from tests.support import shapes
from tests.support.plain import FLOW
from tests.support.stated import by_cell, cell_values, discharge, gathered, largest, total
from training import finite_volumes as volumes
from training.smooth import evaluate, media, reference, testing_media

ARRAYS = {(2, 0.5): {0: 0.32466, 10: 2.41546}, (3, 0.3): {0: 0.60567, 10: 1.88767}}
"""Perrins, McKenzie and McPhedran 1979, and Sangani and Acrivos 1983."""
KINDS = ["samples", "means"]


def along_x(scan, **options):
    return nh.effective_conductivity(scan, **options)[0, 0]


@functools.cache
def drawn(family, dim, side, size, worse):
    shape = family(np.random.default_rng(11), dim, side, size)
    material = media.Material([shape], [worse, 1.0])
    return material, evaluate.scans(material, (side,) * dim)


@functools.cache
def exact(*medium):
    dim, side = medium[1:3]
    return reference.extrapolated(drawn(*medium)[0], (side,) * dim, 6 - dim)[1][-1].mean()


def holes(worse):
    return drawn(testing_media.foam, 2, 48, 6.0, worse)


def fine_blocks(material, side=48, parts=12):
    return material.at(media.centres([side * parts] * 2, [1 / parts] * 2, [0, 0]))


def means_on_pixels(u, side=48):
    m = nh.cell_means(u)
    x = m.function_space.tabulate_dof_coordinates()[: m.function_space.dofmap.index_map.size_local]
    sums = np.zeros((2, side, side))
    at = tuple((x[:, 1::-1] * side).astype(int).T)
    np.add.at(sums[0], at, m.x.array[: len(x)])
    np.add.at(sums[1], at, m.x.array[: len(x)] != 0)
    values, count = u.function_space.mesh.comm.allreduce(sums)
    return values / count.clip(1)


@pytest.mark.filterwarnings("ignore:.*too thin")  # One cell of 13 pixels has a gap of two.
@pytest.mark.parametrize(("dim", "fraction"), ARRAYS)
@pytest.mark.parametrize("inclusion", [0, 10])
def test_arrays_of_cylinders_and_spheres(dim, fraction, inclusion):
    found = []
    for period in range(13, 20):
        material = media.Material(
            [testing_media.lattice_cell(dim, period, fraction)], [inclusion, 1]
        )
        scans = evaluate.scans(material, (period,) * dim)
        found.append([along_x(scans[kind], periodic=period % 2 == 0) for kind in KINDS])
    errors = np.mean(found, 0) / ARRAYS[dim, fraction][inclusion] - 1
    assert (np.abs(errors) < [0.02, 0.01]).all()


@pytest.mark.parametrize("family", [testing_media.gyroid, testing_media.rings])
@pytest.mark.parametrize("worse", [0, 0.01])
def test_families_that_training_never_saw(family, worse):
    medium = family, 3, 20, 6.0, worse
    scans = drawn(*medium)[1]
    for kind, bar in ("samples", 0.05), ("means", 0.01), ("noisy", 0.03):
        assert along_x(scans[kind]) == pytest.approx(exact(*medium), rel=bar)
    assert along_x(scans["samples"].values) < 0.96 * exact(*medium)


@pytest.mark.parametrize("worse", [0, 0.01])
def test_struts_of_three_voxels(worse):
    medium = testing_media.gyroid, 3, 20, 3.0, worse
    for kind, bar in ("samples", 0.05), ("means", 0.015):
        assert along_x(drawn(*medium)[1][kind]) == pytest.approx(exact(*medium), rel=bar)


@pytest.mark.parametrize(("blur", "level", "grain"), [(1, 0.05, 1), (1, 0.1, 1), (1.5, 0.05, 0)])
@pytest.mark.parametrize("worse", [0, 0.01])
def test_restoring_beats_a_threshold(blur, level, grain, worse):
    medium = testing_media.gyroid, 3, 20, 6.0, worse
    scan = evaluate.degraded(drawn(*medium)[1]["means"].values, blur, level, grain)
    segmented = np.where(scan.values > (1 + worse) / 2, 1, worse)
    ours, plain = (abs(along_x(A) / exact(*medium) - 1) for A in (scan, segmented))
    assert ours < max(plain, 0.03)


@pytest.mark.parametrize("family", testing_media.WIDE_FAMILIES)
def test_wide_necks_and_gaps_are_right_also_in_noise_with_a_grain(family):
    medium = family, 3, 20, 4.5, 0.01
    scans = drawn(*medium)[1]
    noisy = evaluate.degraded(scans["means"].values, blur=1, level=0.05, grain=1)
    for scan, bar in (scans["samples"], 0.05), (scans["means"], 0.015), (noisy, 0.03):
        assert along_x(scan) == pytest.approx(exact(*medium), rel=bar)


@pytest.mark.parametrize("worse", [0, 0.01])
def test_thin_necks_are_right_or_within_the_estimate(worse):
    medium = testing_media.network, 3, 20, 6.0, worse
    for kind, bar in ("samples", 0.1), ("means", 0.1), ("noisy", 0.15):
        scan = drawn(*medium)[1][kind]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*too thin")
            error = abs(along_x(scan) / exact(*medium) - 1)
        assert error < min(nh.resolution_error(scan)[0], bar)


@pytest.mark.filterwarnings("ignore:.*too thin")
@pytest.mark.parametrize("kind", KINDS)
def test_long_voxels(kind):
    medium = testing_media.gyroid, 3, 24, 8.0, 0
    values = drawn(*medium)[1][kind].values
    tall = values[1::3] if kind == "samples" else volumes.coarsened(values, (8, 24, 24))
    scan = nh.Scan(tall, pixel_size=(1, 1, 3), pixels=kind)
    assert along_x(scan) == pytest.approx(exact(*medium), rel=0.05)
    with pytest.warns(UserWarning, match="trained up to a ratio of 4|too thin") as caught:
        along_x(nh.Scan(tall, pixel_size=(1, 1, 9), pixels=kind))
    assert "trained up to a ratio of 4" in str(caught[0].message)


def test_three_phases():
    rng = np.random.default_rng(0)
    bodies = [family(rng, 3, 20, 5.0) for family in (testing_media.gyroid, testing_media.sintered)]
    material = media.Material(bodies, [0.0, 1.0, 0.1])
    expected = reference.extrapolated(material, (20,) * 3, 2)[1][-1].mean()
    samples = material.at(media.centres([20] * 3, [1] * 3, [0] * 3))
    assert along_x(nh.Scan(samples, pixels="samples")) == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize("worse", [0, 0.01, 0.5])
@pytest.mark.parametrize("dim", [2, 3])
def test_layers_that_end_within_pixels(worse, dim):
    share = np.array([1, 1, 0.3, 0, 0, 0.75, 1, 1, 1, 0.5, 0, 0])
    profile = 7 * (worse + (1 - worse) * share)
    K = nh.effective_conductivity(
        nh.Scan(np.broadcast_to(profile, (5,) * (dim - 1) + (12,)), pixels="means")
    )
    across = 7 * worse / (worse * share + 1 - share).mean()
    assert K.diagonal() == pytest.approx([across] + [profile.mean()] * (dim - 1), rel=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_a_faint_contrast_gives_the_mean(kind):
    A = 1 + 1e-3 * holes(0)[1][kind].values
    assert along_x(nh.Scan(A, pixels=kind)) == pytest.approx(A.mean(), abs=1e-4)
    assert along_x(nh.Scan(np.full((5, 6), 3.0), pixels=kind)) == pytest.approx(3)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", [*KINDS, "noisy"])
@pytest.mark.parametrize("periodic", [False, True])
def test_the_ranks_agree(kind, periodic):
    scan = drawn(testing_media.network, 3, 14, 4.0, 0)[1][kind]
    options = {"periodic": periodic}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(too thin|hardly any pixel)")
        for function, bar in (nh.effective_conductivity, 1e-4), (nh.resolution_error, 0.02):
            alone = function(scan, comm=MPI.COMM_SELF, **options)
            assert function(scan, **options) == pytest.approx(alone, abs=bar * alone.max())


@pytest.mark.parallel
@pytest.mark.parametrize("kind", KINDS)
def test_fewer_rows_than_ranks(kind):
    scan = nh.Scan(holes(0.01)[1][kind].values[:2], pixels=kind)
    assert along_x(scan) == pytest.approx(along_x(scan, comm=MPI.COMM_SELF), rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", [*KINDS, "noisy"])
def test_the_conservative_flux_passes_where_pixels_only_touch(kind):
    scan = drawn(testing_media.network, 3, 14, 4.0, 0)[1][kind]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(too thin|hardly any pixel)")
        u = nh.correct(nh.solve_coarse(scan, 4, f=0.0, dirichlet=FLOW), scan, 3.5, f=0.0)
        K = along_x(scan)
    q = nh.flux(u, conservative=True)
    assert largest(by_cell(ufl.div(q), q.function_space.mesh)) < 1e-5 * K
    assert discharge(q, "right") == pytest.approx(K, rel=1e-3)
    assert total(nh.flux(u)[0] * dx) == pytest.approx(K, rel=1e-3)
    assert -1e-6 < gathered(u).min() < gathered(u).max() < 1 + 1e-6


def source(p):
    p.L = p.v * dx
    p.fix(0.0)


def trend_and_reaction(p):
    x = ufl.SpatialCoordinate(p.v.ufl_function_space().mesh)
    p.a = (0.5 + x[1]) * p.k * dot(grad(p.u), grad(p.v)) * dx + 4 * p.k * p.u * p.v * dx
    p.L = p.k * x[0] * p.v * dx - p.k * x[1] * p.v.dx(0) * dx
    p.fix(1.0, shapes.near(0, 0))


@pytest.mark.parallel
@pytest.mark.parametrize("statement", [source, trend_and_reaction])
@pytest.mark.parametrize("worse", [0, 0.1])
def test_forms_give_what_far_finer_blocks_do(statement, worse):
    def solution(A):
        domain = mesh.create_unit_square(MPI.COMM_WORLD, 12, 12, mesh.CellType.quadrilateral)
        p = shapes.Problem(domain, nh.coefficient(domain, A))
        statement(p)
        u = nh.correct(p.solve(), A, 4, r=math.inf, **p.forms)
        return means_on_pixels(u), [total(nh.flux(u)[k] * dx) for k in range(2)]

    material, scans = holes(worse)
    expected, mean_flux = solution(fine_blocks(material, parts=8))
    better = scans["means"].values == 1
    for kind, bar in ("samples", 0.02), ("means", 0.015):  # The blocks' own error is near 1%.
        found, flux = solution(scans[kind])
        error = np.linalg.norm((found - expected)[better]) / np.linalg.norm(expected[better])
        assert error < bar
        assert flux == pytest.approx(mean_flux, abs=bar)


@pytest.mark.parallel
@pytest.mark.parametrize("worse", [0, 1e-4])
def test_a_reaction_keeps_u_in_its_bounds_and_the_flux_in_balance(worse):
    scan = holes(worse)[1]["means"]
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 12, 12, mesh.CellType.quadrilateral)
    p = shapes.Problem(domain, nh.coefficient(domain, scan))
    p.a += 10 * p.u * p.v * dx
    p.fix(1.0, shapes.near(0, 0))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore" if worse else "error", ".*layers thinner")
        u = nh.correct(p.solve(), scan, 4, **p.forms)
    for values in gathered(u), gathered(nh.cell_means(u)):
        assert -1e-6 < values.min() < values.max() < 1 + 1e-6
    conducting = 1 if worse else scan.values
    taken_up = 10 * (conducting * gathered(nh.cell_means(u))).mean()
    assert -discharge(nh.flux(u, conservative=True), "left") == pytest.approx(taken_up, rel=1e-3)


@pytest.mark.parametrize("kind", ["means", "noisy"])
def test_a_source_beside_solid_needs_no_forms(kind):
    def peak(A):
        return gathered(nh.correct(nh.solve_coarse(A, 12), A, 4)).max()

    material, scans = holes(0)
    assert peak(scans[kind]) == pytest.approx(peak(fine_blocks(material, parts=8)), rel=0.05)


def test_what_is_not_the_means_of_two_phases_is_warned_of():
    segmented = holes(0)[1]["samples"].values
    slant = (np.add.outer(3 * np.arange(384), 5**0.5 * np.arange(384)) % 384) < 25
    for cause, values in {
        "is a segmented scan": segmented,
        "is for two phases": np.where(np.arange(48) < 12, 10.0, segmented),
        "thin walls": volumes.coarsened(1 - 0.999 * slant, (48, 48)),
    }.items():
        with pytest.warns(UserWarning, match=cause):
            nh.coefficient(
                mesh.create_unit_square(MPI.COMM_WORLD, 2, 2), nh.Scan(values, pixels="means")
            )


@pytest.mark.parametrize("kind", KINDS)
def test_a_disc_from_any_mesh(kind):
    def solution(A, **options):
        domain = shapes.polygon(shapes.DISC)
        p = shapes.Problem(domain, nh.coefficient(domain, A))
        shapes.with_a_source(p)
        return nh.correct(p.solve(), A, 4, **p.forms, **options)

    material, scans = holes(0.1)
    u = solution(scans[kind])
    expected = solution(fine_blocks(material, parts=8), V=u.function_space)
    assert total((u - expected) ** 2 * dx) < 0.02**2 * total(expected**2 * dx)


@pytest.mark.parametrize("kind", KINDS)
def test_a_mask_and_a_mesh_on_a_part(kind):
    values = holes(0.1)[1][kind].values
    scan = nh.Scan(values, pixel_size=1 / 24, origin=-0.5, pixels=kind)
    crop = nh.Scan(values[12:36, 12:36], pixels=kind)
    u_h = nh.solve_coarse(crop, 6, f=0.0, dirichlet=FLOW)
    found, expected = (cell_values(nh.flux(nh.correct(u_h, A, 4, f=0.0))) for A in (scan, crop))
    assert found == pytest.approx(expected, abs=1e-5)

    core = np.broadcast_to(values[:24, :24], (6, 24, 24))
    scan = nh.Scan(core, mask="cylinder", pixels=kind)
    assert nh.tortuosity(scan, "z") == pytest.approx(1, abs=0.02)


def test_the_estimate_covers_the_error_and_falls_with_the_pixels():
    ratios = []
    estimates = []
    for size in 3.0, 5.0, 8.0:
        medium = testing_media.rings, 2, 64, size, 0.01
        scans = drawn(*medium)[1]
        estimates.append([nh.resolution_error(scan)[0] for scan in scans.values()])
        errors = [abs(along_x(scan) / exact(*medium) - 1) for scan in scans.values()]
        ratios += list(np.divide(errors, estimates[-1]))
    assert np.mean(np.array(ratios) < 1) > 0.75
    assert np.median(ratios) > 0.1
    assert (np.array(estimates)[:, 1] < np.array(estimates)[:, 0]).all()


def test_a_time_loop_repeats_no_warning_with_another_number():
    """Python shows a warning once for each text, so all steps must give the same texts."""
    A = np.where(np.random.default_rng(0).random((24, 24)) < 0.5, 1.0, 1e-3)
    scan = nh.Scan(A, pixels="samples")
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 6, 6, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))
    w, v, old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    old.interpolate(lambda x: np.cos(np.pi * x[0]))
    a = w * v * dx + 1e-4 * nh.coefficient(domain, scan) * dot(grad(w), grad(v)) * dx
    coarse = LinearProblem(a, old * v * dx, petsc_options_prefix="loop_")
    with pytest.warns(nh.ResolutionWarning) as caught:
        for _ in range(5):
            u_h = coarse.solve()
            nh.correct(u_h, scan, 4, a=a, L=old * v * dx, replace={old: old})
            old.x.array[:] = u_h.x.array
    texts = [str(warning.message) for warning in caught]
    assert all(texts.count(text) == 5 for text in texts)


def test_features_of_one_pixel_are_warned_of():
    A = 1.0 * (np.random.default_rng(0).random((24, 24, 24)) < 0.3)
    with pytest.warns(UserWarning, match="too thin for the scan"):
        nh.tortuosity(nh.Scan(A, pixels="samples"))


def test_restoring_keeps_the_porosity_and_leaves_no_noise_in_the_solid():
    scans = drawn(testing_media.gyroid, 3, 20, 5.0, 0)[1]
    tortuosities = [nh.tortuosity(scans[kind]) for kind in ("noisy", "means")]
    assert tortuosities[0] == pytest.approx(tortuosities[1], rel=0.03)
    wall = np.ones((32, 32))
    wall[:, 12:20] = 0
    grey = ndimage.gaussian_filter(wall, 1) + np.random.default_rng(0).normal(0, 0.05, wall.shape)
    assert along_x(nh.Scan(grey.clip(0, 1), pixels="means")) == 0
    with pytest.warns(UserWarning, match="name the two pure phases|too thin") as caught:
        along_x(nh.Scan(grey - grey.min(), pixels="means"))
    assert "name the two pure phases" in str(caught[0].message)


@pytest.mark.parametrize("name", ["berea3d.tif", "electrode3d.tif"])
def test_halving_a_real_scan(media, name):
    pores = nh.read_coefficient(media / name, volume=True, threshold=1, phases=(1, 0))[
        :96, :96, :96
    ]
    whole, half = (
        nh.effective_conductivity(nh.Scan(A, pixels="samples")).trace()
        for A in (pores, pores[::2, ::2, ::2])
    )
    assert half == pytest.approx(whole, rel=0.015)


def test_grey_values_are_mapped_between_two_phases(tmp_path):
    np.save(tmp_path / "grey.npy", np.array([[0, 40, 80], [160, 200, 255]], np.uint8))
    read = functools.partial(nh.read_scan, tmp_path / "grey.npy", pixels="means")
    scan = read(phases={40: 1.0, 200: 0.0})
    assert scan.pixels == "means"
    assert scan.values.tolist() == [[1, 1, 0.75], [0.25, 0, 0]]
    assert scan.phases == read(phases={40: 1.0, 300: 0.0}).phases == (0, 1)
    for options in {"phases": {0: 1, 9: 2, 99: 3}}, {"phases": (1, 0), "threshold": 99}:
        with pytest.raises(ValueError, match="two pure phases"):
            read(**options)


@pytest.mark.parallel
def test_what_has_no_meaning_is_refused():
    scan = holes(0.1)[1]["means"]
    for cause, arguments in {
        "pixels must be": {"values": scan.values, "pixels": "mean"},
        "not a tensor": {"values": np.ones((3, 3, 1, 1)) * np.eye(2), "pixels": "samples"},
        "one size": {"values": np.eye(2), "pixel_size": ([1, 2], 1), "pixels": "means"},
    }.items():
        with pytest.raises(ValueError, match=cause):
            nh.Scan(**arguments)
    with pytest.raises(ValueError, match="leave r= out"):
        along_x(scan, r=2)
    with pytest.raises(ValueError, match="needs a Scan with pixels"):
        nh.resolution_error(scan.values)
    u_h = nh.solve_coarse(scan, 6)
    with pytest.raises(ValueError, match="is not for pixels='means'"):
        nh.correct(u_h, scan, 2, model="paper")

    domain = u_h.function_space.mesh
    p = shapes.Problem(domain, nh.coefficient(domain, scan))
    source(p)
    with pytest.warns(UserWarning, match="is taken as blocks"):
        nh.correct(p.solve(), None, 8, **p.forms)
    p.a = p.k**2 * dot(grad(p.u), grad(p.v)) * dx
    with pytest.raises(ValueError, match="A times a factor"):
        nh.correct(p.solve(), scan, 2, **p.forms)
