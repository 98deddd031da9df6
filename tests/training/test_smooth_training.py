"""Training for smooth interfaces: its reference, and that it solves as the package does."""

from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from scipy import ndimage

import nhcsr_fenics as nh
from nhcsr_fenics.grid.cell import pairs
from nhcsr_fenics.media.image import Phases
from nhcsr_fenics.networks import checkpoint
from nhcsr_fenics.networks.gated.network import respond
from nhcsr_fenics.networks.smooth import restoration
from training import data, loop, train
from training.gated.task import corner_nodes
from training.smooth import (
    common,
    denoising,
    direct,
    media,
    patches,
    reference,
    shares,
    specimens,
    task,
    testing_media,
)

SMALL = patches.Recipe(side=24, cuts=2, parts=2, coarse=16, long=[(24, 12)], group=6)


@pytest.fixture(scope="module")
def group():
    return patches.make_group(np.random.default_rng(1), 2, size=4)


@pytest.fixture
def small_specimens(monkeypatch):
    monkeypatch.setitem(patches.SPECIMENS, 2, SMALL)


def shipped(module, name):
    stored = checkpoint.load(name)
    network = module.task("cpu", **stored.config).network
    network.load_state_dict(safetensors.torch.load_file(stored.path))
    return network


@pytest.mark.parametrize(("dim", "fraction", "exact"), [(2, 0.5, 0.32466), (3, 0.3, 0.60567)])
def test_the_reference_gives_the_closed_forms(dim, fraction, exact):
    material = media.Material([testing_media.lattice_cell(dim, 7, fraction)], [0.0, 1.0])
    _, flux = reference.extrapolated(material, (7,) * dim, 3)
    assert flux[-1].mean() == pytest.approx(exact, rel=1e-3)


@pytest.mark.filterwarnings("ignore:.*too thin")
@pytest.mark.parametrize("role", ["samples", "means"])
def test_training_solves_as_the_package_does(role):
    shape = testing_media.foam(np.random.default_rng(0), 2, 30, 4.0)
    sample = patches.views(media.Material([shape], [0.05, 1.0]), [(24, 16)], patches.PATCHES[2])
    patch = task.scanned(np.random.default_rng(0), sample, 0, role)
    inner = patch.block[3:-3, 3:-3]
    patch = patch._replace(block=np.pad(inner, 3, "symmetric"))
    if patch.phases is not None:
        patch = patch._replace(phases=patch.phases._replace(is_restored=False))
    network = shipped(task, f"{role}2d")
    scan = nh.Scan(patch.A, pixel_size=patch.lengths[::-1], pixels=role)
    K = nh.effective_conductivity(scan).diagonal()[::-1][patch.axis]
    patch.flux[patch.axis] = patch.sign * K
    assert task.errors(network, patch)[0].sqrt() < 1e-4


@pytest.mark.parametrize("role", ["samples", "means", "restorer"])
def test_each_network_lowers_its_loss(group, role):
    job = task.task("cpu", 2, role, width=16)
    losses = [loop.advance(job, np.random.default_rng(0), group) for _ in range(40)]
    assert losses[-1] < 0.95 * losses[0]


@pytest.mark.parametrize(("shape", "axis"), [((2, 3), 0), ((4, 9), 1), ((3, 7, 2), 1)])
def test_the_direct_solve_and_its_gradient_are_those_of_a_dense_one(shape, axis):
    dim = len(shape)
    nodes = torch.tensor(corner_nodes(shape).T)
    generator = torch.Generator().manual_seed(0)
    links, loads, probe = (
        torch.rand(count, nodes.shape[1], generator=generator, dtype=torch.float64)
        for count in (len(pairs(dim)), 2**dim, 2**dim)
    )
    inputs = links.requires_grad_(), loads.requires_grad_()
    layer = torch.tensor(np.indices(np.add(shape, 1))[axis].ravel())
    first, second = (torch.eye(len(layer)).double()[ends.ravel()] for ends in nodes[pairs(dim).T])
    matrix = (first - second).T @ (links.reshape(-1, 1) * (first - second))
    is_free = (layer > 0) & (layer < shape[axis])
    matrix = torch.where(is_free[:, None], matrix, torch.eye(len(layer)))
    source = is_free * matrix.new_zeros(len(layer)).index_add(0, nodes.ravel(), loads.ravel())
    dense = torch.linalg.solve(matrix, torch.stack([1.0 * (layer == 0), source], 1)).T[:, nodes]

    u = direct.at_corners(links[None], loads[None], shape, axis)[:, 0]
    torch.testing.assert_close(u, dense)
    ours, theirs = (torch.autograd.grad((probe * x).sum(), inputs) for x in (u, dense))
    torch.testing.assert_close(ours, theirs)


def test_the_direct_solve_leaves_out_the_solid():
    """In the first box one row of cells conducts and one cell floats. The second is all solid."""
    conducts = torch.zeros(2, 4, 5)
    conducts[0, 0] = conducts[0, 2, 2] = 1
    links = conducts.view(2, 1, -1).expand(-1, 6, -1)
    u = direct.at_corners(links, torch.zeros(2, 4, 20), (4, 5), axis=1)[0, 0].view(2, 2, 4, 5)
    torch.testing.assert_close(u[0, 1, 0], torch.linspace(0.8, 0, 5, dtype=torch.float64))
    assert not u[..., 2, 2].any()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("worse", [0, 0.05])
def test_the_shipped_elements_fit_a_specimen_under_any_symmetry(worse, seed, small_specimens):
    """The references, their turns and their boxes agree with the solve on the elements."""
    shape = testing_media.foam(np.random.default_rng(0), 2, 30, 5.0)
    views = patches.views(media.Material([shape], [worse, 1.0]), [(24, 24), (24, 16)], SMALL)
    batch = {name: values[None] for name, values in views.items()}
    image, exact = specimens.turned(np.random.default_rng(seed), batch, "shares", 1, "cpu")
    phases = Phases(image, torch.tensor([worse], dtype=torch.float32), is_restored=False)
    errors = specimens.errors(shipped(specimens, "means2d"), image[:, 1:-1, 1:-1], phases, exact)
    assert errors.specimen.sqrt() < 0.02
    for squares in errors.flux, errors.flow, errors.source:
        assert squares.mean().sqrt() < 0.1


@pytest.mark.parametrize("role", ["samples", "means"])
def test_specimens_lower_the_loss(role, small_specimens):
    batch = patches.make_group(np.random.default_rng(1), 2, are_large=True)
    job = specimens.task("cpu", 2, role, width=16, rate=6e-3)
    losses = [loop.advance(job, np.random.default_rng(0), batch) for _ in range(15)]
    assert losses[-1] < 0.95 * losses[0]


def test_the_denoiser_is_trained_with_the_means_and_resumes(small_specimens, tmp_path):
    start = tmp_path / "start.safetensors"
    checkpoint.save(start, denoising.task("cpu", 2, width=8, depth=2).network)
    files = [f"{tmp_path}/{kind}.h5" for kind in ("open2d", "shares2d")]
    for file in map(Path, files):
        data.write(file, file.stem, groups=1, seed=0)

    def denoiser_after(name, *flags):
        options = "--steps 8 --batch 3 --device cpu --set role=means width=8 denoiser_width=8 "
        options += f"denoiser_depth=2 denoiser_start={start}"
        train.main([*files, f"{tmp_path}/{name}.safetensors", *flags, *options.split()])
        return safetensors.torch.load_file(tmp_path / f"{name}.denoiser.safetensors")

    unbroken = denoiser_after("unbroken")
    for _ in range(3):
        denoiser_after("broken", "--minutes", "0")
    torch.testing.assert_close(denoiser_after("broken"), unbroken, rtol=0, atol=0)
    before = safetensors.torch.load_file(start)
    assert not any(torch.equal(before[name], unbroken[name]) for name in before)


def test_workers_make_the_same_data_and_the_clock_ends_them(tmp_path):
    data.write(tmp_path / "one.h5", "shares2d", groups=1, seed=0)
    data.write(tmp_path / "two.h5", "shares2d", groups=9, seed=0, held_out=1, workers=2, minutes=0)
    np.testing.assert_equal(data.read(tmp_path / "one.h5"), data.read(tmp_path / "two.h5"))


@pytest.mark.parametrize("role", ["means", "denoiser"])
def test_a_larger_network_starts_as_the_checkpoint_ends(role):
    stored = checkpoint.load(f"{role}2d")
    grown = {"means": "width", "denoiser": "depth"}[role]
    config = stored.config | {grown: stored.config[grown] + 2}
    small, large = (common.started("cpu", stored.path, **c) for c in (stored.config, config))
    image = torch.rand(1, 40, 40, generator=torch.Generator().manual_seed(0))

    def response(network):
        if role == "means":
            return respond(network.weights, image.view(-1, 40)[:31])
        # The channels' means are taken half way, which is at another layer in a deeper network.
        network.weights["context.0.weight"].data[:, -config["width"] :] = 0
        halo = restoration.reach(network.weights)
        blocks = denoising.mirrored(image, np.full(2, -halo), np.full(2, 40 + 2 * halo))
        return restoration.predicted(network.weights, blocks)

    assert (response(large) - response(small)).abs().mean() < 0.05 * response(small).std()


def test_the_scanner_blurs_as_scipy_does():
    images = np.random.default_rng(0).random((2, 9, 12, 7), np.float32)
    widths = np.array([[0, 1.5, 0.7], [1, 0.4, 0]], np.float32)
    expected = [ndimage.gaussian_filter(*pair) for pair in zip(images, widths, strict=True)]
    blurred = denoising._blurred(torch.tensor(images), torch.tensor(widths))
    np.testing.assert_allclose(blurred, expected, atol=1e-4)


def test_the_denoiser_lowers_its_loss():
    batch = shares.make_group(np.random.default_rng(1), 2, 3)
    job = denoising.task("cpu", 2, width=8, depth=3)
    losses = [loop.advance(job, np.random.default_rng(0), batch) for _ in range(40)]
    assert losses[-1] < 0.95 * losses[0]


def wide_fraction(shape, dim):
    """Return the least part of a phase that balls of three pixels, which lie within it, cover."""
    side = {2: 48, 3: 16}[dim]
    is_inside = shape(media.centres([5 * side] * dim, [0.2] * dim, [0] * dim)) > 0
    inner = (slice(15, -15),) * dim
    fractions = []
    for phase in is_inside, ~is_inside:
        is_centre = ndimage.distance_transform_edt(phase, 0.2) >= 1.5
        is_covered = ndimage.distance_transform_edt(~is_centre, 0.2) <= 1.7
        fractions.append(is_covered[inner][phase[inner]].mean())
    return min(fractions)


@pytest.mark.parametrize("family", testing_media.WIDE_FAMILIES)
@pytest.mark.parametrize("dim", [2, 3])
def test_the_wide_families_have_no_neck_or_gap_under_three_pixels(family, dim):
    shape = family(np.random.default_rng(0), dim, {2: 48, 3: 16}[dim], 3.0)
    assert wide_fraction(shape, dim) > 0.995


@pytest.mark.parametrize(("dim", "side"), [(2, 48), (3, 16)])
def test_annealing_takes_out_most_of_what_is_thin(dim, side):
    rng = np.random.default_rng(0)
    original = media.spheres(rng, dim, side, 6.0)
    annealed = media.annealed(rng, dim, side, original, width=3.0)
    assert 1 - wide_fraction(annealed, dim) < (1 - wide_fraction(original, dim)) / 4
