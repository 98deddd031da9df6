"""Data sets, the training loop, and the measures that the tables use."""

import numpy as np
import pytest
import safetensors.torch
import torch
from torch.nn.functional import l1_loss

import nhcsr_fenics as nh
from nhcsr_fenics.grid.cell import Setting
from nhcsr_fenics.networks import checkpoint
from tests.support.plain import Case, distance, from_nodal, nodal, random_medium, rock
from training import data, evaluate, metrics, solves, train
from training.experiments import methods
from training.experiments.study import Study
from training.lifted import condensed
from training.lifted import task as lifted
from training.networks import LiftedNetwork
from training.paper import task as paper


@pytest.fixture(scope="module")
def sets(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    for network, seed in (("lifted", 9), ("paper", 149)):  # These draw small problems.
        data.write(folder / f"{network}.h5", network, groups=1, seed=seed)
    return folder


def test_condensed_solves_are_the_fine_ones():
    A = random_medium((5, 6))
    found = condensed.solve(A, Setting(3, 2, 1.5), np.array([True, False, True, False]))
    u = nodal(
        Case(A, dirichlet={"left": 0.0, "bottom": 0.0}, high=(6 * 1.5**0.5, 5 / 1.5**0.5)).solve(
            (18, 10)
        )
    )
    np.testing.assert_allclose(found["nodes"][0], u[::2, ::3], atol=1e-10)
    np.testing.assert_allclose(
        found["west"][0, ..., 0], u[1::2, ::3] - (u[:-1:2, ::3] + u[2::2, ::3]) / 2, atol=1e-6
    )
    assert found["energy"][0] == pytest.approx(np.trapezoid(np.trapezoid(u)) / 6)


def test_references_and_errors_are_dolfinxs():
    case = Case(rock(16))
    reference = case.solve(48)
    assert distance(solves.reference(case.A, 3), nodal(reference)) < 1e-6
    u = metrics.resample(solves.coarse(case.A, 4), 48)
    expected = case.errors(from_nodal(reference.function_space, u))
    np.testing.assert_allclose(metrics.errors(u, nodal(reference), case.A), expected, rtol=1e-9)
    np.testing.assert_allclose(evaluate.measure("lifted", case.A, 12)[0], expected, rtol=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_augmented_patches_are_still_solutions(seed):
    sides, rng = np.array([True, True, False, True]), np.random.default_rng(seed)
    A, setting = random_medium((4, 5)), Setting(4, 3, 2.0)
    sample = condensed.solve(A, setting, sides) | {
        "A": A,
        "sides": sides,
        "setting": np.array(setting),
    }
    turned = {
        name: values[0]
        for name, values in lifted.augment(rng, {k: v[None] for k, v in sample.items()}).items()
    }
    rx, ry, aspect = turned["setting"]
    again = condensed.solve(turned["A"], Setting(int(rx), int(ry), aspect), turned["sides"])
    for name in ("nodes", "south", "west"):
        np.testing.assert_allclose(turned[name][0], again[name][0], atol=1e-6)


def test_the_adjoint_gives_the_lifts_gradient():
    rng, fixed = np.random.default_rng(0), np.zeros((2, 3, 4), bool)
    fixed[:, 0] = True
    inputs = [
        torch.tensor(rng.uniform(1, 2, shape), requires_grad=True)
        for shape in ((2, 6, 2, 3), (2, 1, 3, 4))
    ]
    start = rng.random((2, 1, 3, 4)) * fixed[:, None]
    assert torch.autograd.gradcheck(lambda *x: lifted._Lift.apply(*x, start, fixed), inputs)


def test_a_run_that_ran_out_of_time_resumes_exactly_and_loads_by_path(sets, tmp_path):
    def run(name, *more):
        return train.main(
            [str(sets / "lifted.h5"), str(tmp_path / name), "--steps", "40", "--batch", "2", *more]
        )

    assert [record["step"] for record in run("broken.safetensors", "--minutes", "0")] == [1]
    history = run("broken.safetensors")
    assert history[-1]["step"] == 40 and history[-1]["error"] < 0.7 * history[0]["error"]
    run("whole.safetensors")
    broken, whole = (
        safetensors.torch.load_file(tmp_path / f"{name}.safetensors")
        for name in ("broken", "whole")
    )
    assert all(torch.equal(broken[name], whole[name]) for name in LiftedNetwork().state_dict())
    with pytest.raises(ValueError, match="another run"):
        run("whole.safetensors", "--seed", "1")

    case = Case(rock(32))
    assert (
        case.errors(
            nh.correct(nh.solve_coarse(case.A, 8), case.A, 16, model=tmp_path / "whole.safetensors")
        )[0]
        < 0.05
    )


def test_the_cosine_loss_rewards_similarity():
    u = torch.rand(2, paper.POINTS**2)
    assert paper.cosine_loss(3 * u, u) == pytest.approx(0, abs=1e-6)
    assert paper.cosine_loss(-u, u) == pytest.approx(2)


@pytest.mark.parametrize("options", [*methods.RUNS.values(), ["preset=full"]], ids=" ".join)
def test_every_network_of_the_experiments_lowers_its_loss(sets, options):
    torch.manual_seed(0)
    task = paper.task("cpu", crop=26, **dict(map(train.option, options)))
    batch = {name: values[:1] for name, values in data.read(sets / "paper.h5")[1][0].items()}
    losses = []
    for _ in range(3):
        task.network.zero_grad()
        loss = task.loss(np.random.default_rng(0), batch)
        loss.backward()
        losses.append(loss.item())
        for optimiser in task.optimisers:
            optimiser.step()
    assert losses[2] < losses[0]


def test_idms_samples_differ_by_seed_and_repeat_with_it():
    network, A = paper.task("cpu", decoder="idm").network, random_medium((16, 16))
    with torch.no_grad():
        first, again, other = (
            methods.sampled(network, A, solves.coarse(A, 4), 2, k) for k in (0, 0, 1)
        )
    assert first.shape == (33, 33) and np.array_equal(first, again)
    assert distance(first, other) > 1e-3


def test_a_table_goes_on_where_it_was_interrupted(sets, tmp_path):
    def scores(folder):
        study = Study(sets / "paper.h5", tmp_path / folder, 2, 1, None)
        return {key: list(seeds) for key, seeds in study.by_seed("no-a", "random", 4).items()}

    path = tmp_path / "broken" / "2" / "no-a.safetensors"
    options = ["--steps", "2", "--minutes", "0", "--set", "bfloat16=true", *methods.RUNS["no-a"]]
    train.main([str(sets / "paper.h5"), str(path), *options])
    assert methods.history(path)[-1]["step"] == 1
    assert scores("broken") == scores("whole")
    assert [record["step"] for record in methods.history(path)] == [1, 2]
    written = {file: file.stat().st_mtime_ns for file in path.parent.iterdir()}
    assert scores("broken") == scores("whole")
    assert written == {file: file.stat().st_mtime_ns for file in path.parent.iterdir()}


def test_half_precision_gives_finite_gradients_and_no_other_weights_are_saved(sets, tmp_path):
    sizes = {"width": 16, "blocks": 1, "layers": 2, "growth": 4, "dilation": 2, "hidden": 16}
    task = paper.task("cpu", cosine=0, bfloat16=True, crop=32, **sizes)
    batch = {name: values[:2] for name, values in data.read(sets / "paper.h5")[1][0].items()}

    def gradient(loss):
        parts = torch.autograd.grad(loss, list(task.network.parameters()))
        return torch.cat([part.flatten() for part in parts])

    half, single = (
        gradient(l1_loss(*paper.sample(task.network, np.random.default_rng(0), batch, 32, each)))
        for each in (True, False)
    )
    assert half.isfinite().all() and not half.equal(single)
    taken = gradient(task.loss(np.random.default_rng(0), batch))
    assert taken.equal(half if paper.has_bfloat16("cpu") else single)
    next(task.network.parameters()).data[0] = np.nan
    with pytest.raises(FloatingPointError):
        checkpoint.save(tmp_path / "a.safetensors", task.network)
    assert not list(tmp_path.iterdir())
