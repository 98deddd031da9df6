"""The released commands of `training/`, each run to its end on few and small media."""

import functools
import itertools
import re
import runpy
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.support.plain import rock
from training import evaluate, testing_media
from training.experiments import cost, figures, methods, study, tables
from training.gated import evaluate as gated_evaluate

HERE = Path(__file__).parent
TINY = ["width=16", "blocks=1", "layers=1", "growth=2", "hidden=4", "crop=26"]


@pytest.fixture
def call(monkeypatch, tmp_path, capsys):
    """Run a command's `main` with some flags, beside generated scans. Returns what it prints."""
    monkeypatch.chdir(tmp_path)
    Path("scans").mkdir()
    pores = (rock(128) > 1).astype(np.uint8)
    Image.fromarray(255 * pores).save("scans/berea.png")
    Image.fromarray(85 * pores + 85 * pores.T).save("scans/electrode.png")
    tifffile.imwrite("scans/soil.tif", 200 * pores.T)

    def call(main, flags):
        monkeypatch.setattr(sys, "argv", ["training", *flags.split()])
        main()
        return capsys.readouterr().out

    return call


@pytest.fixture
def run(call, monkeypatch):
    """The same for `python -m module flags`."""

    def run(module, flags):
        monkeypatch.delitem(sys.modules, module, raising=False)
        return call(functools.partial(runpy.run_module, module, run_name="__main__"), flags)

    return run


def figures_in(table, label):
    (row,) = re.findall(rf"^\| {re.escape(label)} \|(.*)", table, re.MULTILINE)
    return [float(number) for number in re.findall(r"[-+]?\d[\d.]*(?:e[-+]\d+)?", row)]


@pytest.mark.parametrize(
    ("network", "seed", "settings"),
    [
        ("lifted", 9, "width=4 profiles=2"),
        ("gated2d", 3, "width=4 depth=1"),
        ("paper-random", 149, "preset=compact cosine=0 bfloat16=true dilation=1 " + " ".join(TINY)),
    ],
)
def test_data_and_train(run, network, seed, settings):
    run("training.data", f"{network} d.h5 --groups 1 --seed {seed}")
    with h5py.File("d.h5") as file:
        assert (file.attrs["network"], file.attrs["seed"]) == (network, seed)
    flags = f"--minutes 1 --steps 1 --batch 1 --seed 2 --device cpu --set {settings}"
    run("training.train", f"d.h5 mine.safetensors {flags}")
    assert Path("mine.safetensors").exists() and Path("mine.state").exists()


def test_evaluate(call, monkeypatch):
    cases = evaluate.cases

    def fewer(count, folder):
        first, *_, (name, alpha, crops) = cases(count, folder)
        return [first, (name, alpha, crops[:1])]

    monkeypatch.setattr(evaluate, "cases", fewer)
    table = call(evaluate.main, "lifted --count 1 --media scans")
    for label in ("random", "electrode crops"):
        alpha, count, coarse, _, pixel_grid, _, corrected, *_ = figures_in(table, label)
        assert (alpha, count) == (16, 1)
        assert corrected < 0.2 < pixel_grid < coarse


def test_gated_evaluate(call, monkeypatch):
    cases = gated_evaluate.cases

    def fewer(dim, folder):
        name, A, cells = next(itertools.dropwhile(lambda c: c[0] != "Berea", cases(dim, folder)))
        return [(name, A[:28, :32], cells)]

    monkeypatch.setattr(gated_evaluate, "cases", fewer)
    flags = "2 --media scans --cache kept"
    shipped = figures_in(call(gated_evaluate.main, flags), "Berea")
    assert Path("kept/exact 2D Berea.npz").exists()
    path = HERE / "6a5334a" / "gated2d.safetensors"
    untrained = figures_in(call(gated_evaluate.main, f"{flags} --model {path}"), "Berea")
    assert shipped[:3] == untrained[:3]
    assert abs(shipped[3]) < 0.5 < abs(untrained[3])


def test_experiments(run, monkeypatch):
    """With tiny networks, one seed, one rival and the lowest scale, the tables take seconds."""
    paper_media, crops = testing_media.paper_media, testing_media.crops
    for module, attribute, value in [
        (methods, "RUNS", {key: [*options, *TINY] for key, options in methods.RUNS.items()}),
        (cost, "_TURNS", (1, 1)),
        (study, "_SEEDS", {}),
        (tables, "ALPHAS", (2,)),
        (tables, "RIVALS", []),
        (tables, "COMPARED", ["bicubic", "liif", "lifted"]),
        (figures, "_SHOWN", ["liif"]),
        (figures, "_VALIDATED", ["liif"]),
        (testing_media, "crops", lambda folder: {"soil": crops(folder)["soil"][:2]}),
        (
            testing_media,
            "paper_media",
            lambda count: {name: paper_media(count)[name][:1] for name in ("random", "mixtures")},
        ),
    ]:
        monkeypatch.setattr(module, attribute, value)
    Path("d.h5").write_bytes((HERE / "784a681" / "paper.h5").read_bytes())
    Path("d-random.h5").symlink_to("d.h5")

    def table(what):
        flags = "--data d.h5 --runs runs --steps 1 --count 1 --media scans --out pictures"
        return run("training.experiments", f"{what} {flags}")

    assert len(re.findall(r"^\| LIIF \| [\d.]+ \|$", table("main"), re.MULTILINE)) == 2
    assert Path("runs/1/liif.safetensors").exists()
    families = table("families")
    assert figures_in(families, "`lifted`")[2] < 0.2 < figures_in(families, "Bicubic")[2]
    for what, label in [
        ("transfer", "NH-CSR, on random media alone"),
        ("encodings", "Sinusoid"),
        ("modules", "Without A"),
        ("cost", "Swin encoder"),
    ]:
        assert figures_in(table(what), label)[0] > 0
    table("plots soil")
    for name in ("fields", "curves", "real-soil"):
        assert Image.open(f"pictures/{name}.png").width > 500
