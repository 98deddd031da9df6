"""Gradients of conductivities in torch, against differences of independent solves."""

import functools
import gc
import weakref

import pytest

pytest.importorskip("torch")

import numpy as np
import scipy
import torch

import nhcsr_fenics as nh
from nhcsr_fenics.elements.gated import GatedElements
from nhcsr_fenics.runtime.mpi import MPI


def smooth(shape, width, seed=0):
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), width)
    return field / field.std()


def medium(kind, shape):
    rng = np.random.default_rng(0)
    if kind == "tensors":
        factors = np.eye(len(shape)) + rng.normal(0, 0.4, (*shape, len(shape), len(shape)))
        return factors @ factors.mT + 0.2 * np.eye(len(shape))
    return {
        "random": rng.choice([1.0, 100.0], shape),
        "lognormal": rng.lognormal(0, 1, shape),
        "blobs": np.where(smooth(shape, 2) > 0, 100.0, 1.0),
        "pores": np.digitize(smooth(shape, 1.5), [-0.6, 0.5]) ** 3.0,
        "extruded": np.broadcast_to(rng.lognormal(0, 1, shape[1:]), shape).copy(),
    }[kind]


def directions(A, dim):
    """List changes of A along one phase, along a smooth field, and along white noise."""
    shape = A.shape[:dim]
    noise = np.random.default_rng(1).normal(size=A.shape)
    if A.ndim == dim:
        return [A * (A.mean() < A), A * smooth(shape, 4, 2), A * noise]
    return [A * smooth(shape, 4, 2)[..., None, None], 0.1 * (noise + noise.mT)]


def gradient_of(function, A):
    tensor = torch.tensor(A, requires_grad=True)
    function(tensor).backward()
    return tensor.grad.numpy()


def assert_slopes_agree(gradient, reference, A, changes, bar, step=0.01):
    for change in changes:
        slope = (reference(A + step * change) - reference(A - step * change)) / (2 * step)
        parts = gradient * change
        assert abs(parts.sum() - slope) < bar * max(abs(parts.sum()), np.linalg.norm(parts))


def fine_conductivity(A, r, pixel_size):
    """Compute the conductivity from x to z with Q1 elements, by a direct solve in SciPy."""
    dim = len(pixel_size)
    tensors = A if A.ndim > dim else A[..., None, None] * np.eye(dim)
    tensors = np.kron(tensors[..., ::-1, ::-1], np.ones((r,) * dim + (1, 1)))
    cells = np.array(tensors.shape[:dim])
    widths = np.array(pixel_size[::-1]) / r
    gauss = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)

    def derivative(axis):
        """Map the nodes' values to their derivative along an axis at all Gauss points."""
        factors = []
        for k, count in enumerate(cells):
            low, high = np.eye(count, count + 1), np.eye(count, count + 1, 1)
            at_points = [
                (high - low) / widths[k] if k == axis else low + t * (high - low) for t in gauss
            ]
            factors.append(scipy.sparse.csr_array(np.stack(at_points, 1).reshape(2 * count, -1)))
        return functools.reduce(scipy.sparse.kron, factors).tocsr()

    D = [derivative(axis) for axis in range(dim)]
    at_points = np.kron(tensors + 1e-12 * np.eye(dim), np.ones((2,) * dim + (1, 1))).reshape(
        -1, dim, dim
    )
    matrix = sum(
        D[i].T @ (D[j] * at_points[:, i, j, None]) for i, j in np.ndindex(dim, dim)
    ).tocsr()
    indices = np.indices(cells + 1).reshape(dim, -1)
    linear = indices * widths[:, None]
    flows = linear.copy()
    for axis, u in enumerate(flows):
        free = indices[axis] % cells[axis] > 0
        u[free] -= scipy.sparse.linalg.spsolve(matrix[free][:, free], (matrix @ u)[free])
    return (linear @ matrix @ flows.T / len(at_points))[::-1, ::-1]


@pytest.mark.parametrize(
    ("kind", "shape", "r", "pixel_size"),
    [
        ("random", (20, 24), 4, (1, 1)),
        ("lognormal", (20, 24), 3, (1, 1.5)),
        ("pores", (20, 24), 2, (1, 1)),
        ("tensors", (8, 10), 2, (2, 1)),
        ("random", (4, 5, 6), 2, (1, 1, 1)),
        ("tensors", (2, 5, 4), 1, (1, 2, 3)),
    ],
)
def test_all_entries_of_a_fine_solve(kind, shape, r, pixel_size):
    A = medium(kind, shape)
    weights = np.random.default_rng(3).normal(size=(len(shape),) * 2)

    def ours(tensor):
        K = nh.effective_conductivity(tensor, r=r, pixel_size=pixel_size)
        return (K * torch.tensor(weights)).sum()

    def reference(values):
        return np.vdot(fine_conductivity(values, r, pixel_size), weights)

    gradient = gradient_of(ours, A)
    assert_slopes_agree(gradient, reference, A, directions(A, len(shape)), 0.03)
    assert A.ndim > len(shape) or not gradient[A == 0].any()


@pytest.mark.parametrize(
    ("kind", "shape", "bar"),
    [(kind, (64, 64), 0.08) for kind in ("random", "lognormal", "pores")]
    + [("random", (8, 8, 8), 0.1), ("pores", (12, 12, 12), 0.1)],
)
def test_the_exact_solution(kind, shape, bar):
    pytest.importorskip("mpi4py")
    from training.finite_volumes import conductivity

    A = medium(kind, shape)
    gradient = gradient_of(nh.tortuosity, A)
    changes = directions(A, len(shape))
    assert_slopes_agree(gradient, lambda B: B.mean() / conductivity(B), A, changes, bar)
    assert not gradient[A == 0].any()


def test_entries_of_tensors_that_are_all_alike():
    """Such an image is solved as a scalar one, though each entry has its own derivative."""
    A = medium("blobs", (24, 24))[..., None, None] * np.diag([1, 2])
    gradient = gradient_of(lambda T: nh.effective_conductivity(T)[0, 0], A)
    change = A[..., :1, :1] * smooth((24, 24), 4, 2)[..., None, None]
    changes = [change * entry for entry in ([[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]])]

    def reference(B):
        return fine_conductivity(B, 6, (1, 1))[0, 0]

    assert_slopes_agree(gradient, reference, A, changes, 0.08)


@pytest.mark.parametrize(
    ("kind", "shape", "options"),
    [
        ("lognormal", (64, 64), {}),
        ("random", (20, 24), {"periodic": True}),
        ("pores", (20, 24), {"pixel_size": (1, 2.2)}),
        ("lognormal", (20, 24), {"r": 4}),
        ("lognormal", (12, 12), {"pixel_size": (1, 1000)}),
        ("tensors", (12, 10), {"periodic": True}),
        ("lognormal", (12, 12, 13), {"periodic": True}),
    ],
)
def test_the_remainder_of_taylors_formula_is_of_second_order(kind, shape, options):
    A = medium(kind, shape)
    weights = np.random.default_rng(3).normal(size=(len(shape),) * 2)

    def value(values):
        K = nh.effective_conductivity(values, tol=1e-8, **options)
        return (K * (torch.tensor(weights) if torch.is_tensor(K) else weights)).sum()

    change = directions(A, len(shape))[-1]
    slope = np.vdot(gradient_of(value, A), change)
    start = value(A)
    remainders = [value(A + step * change) - start - step * slope for step in (4e-4, 1e-4)]
    assert remainders[0] / remainders[1] == pytest.approx(16, rel=0.2)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("kind", "shape", "options"),
    [
        ("random", (2, 30), {}),
        ("random", (20, 24), {"r": 4}),
        ("tensors", (6, 8), {"periodic": True}),
        ("pores", (24, 24, 24), {"periodic": True}),
        ("extruded", (3, 24, 24), {}),
    ],
)
def test_ranks_agree_and_a_conductivity_is_homogeneous(kind, shape, options):
    A = medium(kind, shape)

    def entry(comm, tensor):
        return nh.effective_conductivity(tensor, tol=1e-5, comm=comm, **options)[:, 0].sum()

    gradient = gradient_of(functools.partial(entry, MPI.COMM_WORLD), A)
    assert np.vdot(gradient, A) == pytest.approx(entry(MPI.COMM_WORLD, A), rel=1e-3)
    if MPI.COMM_WORLD.size > 1:
        alone = gradient_of(functools.partial(entry, MPI.COMM_SELF), A)
        assert np.linalg.norm(gradient - alone) < 1e-3 * np.linalg.norm(alone)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_the_result_has_the_type_of_its_input(dtype):
    A = torch.tensor(medium("random", (64, 64)), dtype=dtype)
    expected = nh.effective_conductivity(A)
    assert isinstance(expected, np.ndarray) and isinstance(nh.tortuosity(A), float)
    K = nh.effective_conductivity(A.requires_grad_())
    assert K.dtype == dtype and nh.tortuosity(A).shape == ()
    np.testing.assert_allclose(K.detach().double(), expected, rtol=0.01)
    K.trace().backward()
    assert A.grad.dtype == dtype and A.grad.double().sum() > 0


@pytest.mark.parametrize("periodic", [False, True])
def test_a_sealed_sample_has_the_gradient_zero(periodic):
    A = medium("lognormal", (16, 16))
    A[:, 5] = 0
    assert not gradient_of(lambda T: nh.tortuosity(T, periodic=periodic), A).any()
    column = gradient_of(lambda T: nh.effective_conductivity(T, periodic=periodic)[:, 0].sum(), A)
    assert not column.any()


def test_a_second_derivative_is_refused():
    A = torch.tensor(medium("lognormal", (8, 8)), requires_grad=True)
    K = nh.effective_conductivity(A)[0, 0]
    (gradient,) = torch.autograd.grad(K, A, create_graph=True)
    assert (gradient * A).sum().item() == pytest.approx(K.item(), rel=1e-3)
    with pytest.raises(RuntimeError, match="no second derivatives"):
        (gradient.square().sum() + A.sum()).backward()


def test_the_graph_keeps_no_elements_and_notices_a_changed_input():
    def live_elements():
        gc.collect()
        return weakref.WeakSet(x for x in gc.get_objects() if type(x) is GatedElements)

    before = live_elements()
    A = 2 * torch.tensor(medium("random", (16, 16)), requires_grad=True)
    K = nh.effective_conductivity(A)
    assert live_elements() <= before
    A += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        K.sum().backward()


@pytest.mark.parallel
@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="it takes ranks that differ")
def test_ranks_must_differentiate_the_same_function():
    K = nh.effective_conductivity(torch.ones(8, 8, requires_grad=True))
    with pytest.raises(ValueError, match="differs between ranks"):
        K[0, min(MPI.COMM_WORLD.rank, 1)].backward()
