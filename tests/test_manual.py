"""Each page of the manual, run by itself as a reader would run it."""

import ast
import re

import pytest

import nhcsr_fenics as nh
from tests.support.launch import ROOT, launch, launch_shell

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NUMBER = r"\d+(?:\.\d+)?"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def assert_printed(line, output):
    """The output has that line. Its numbers may differ by 1%, or by one in their last digit."""
    words = [re.escape(part) for part in re.split(NUMBER, " ".join(line.split()))]
    match = re.search(f"({NUMBER})".join(words), " ".join(output.split()))
    assert match, f"{line!r} is not in:\n{output}"
    for shown, printed in zip(re.findall(NUMBER, line), match.groups(), strict=True):
        last_digit = 10.0 ** -len(shown.partition(".")[2])
        assert float(printed) == pytest.approx(float(shown), 0.01, 1.01 * last_digit), output


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "(?:python|sh)")],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_a_page_runs_and_prints_what_it_shows(page, tmp_path):
    (tmp_path / "docs").symlink_to(ROOT / "docs")
    (tmp_path / "script.py").write_text("\n".join(blocks(page, "python")))
    output, _ = launch("-W", "error::UserWarning", "script.py", cwd=tmp_path, timeout=240)
    for command in "".join(blocks(page, "sh")).splitlines():
        if command.startswith("./run"):  # One of these runs this test, so CI itself calls them.
            assert command.partition("#")[0].strip() in (ROOT / ".ci" / "run").read_text()
        else:
            output += launch_shell(command, cwd=tmp_path, timeout=240)[0]
    for line in "".join(blocks(page, "text")).splitlines():
        assert_printed(line, output)


def test_every_code_block_is_of_a_kind_that_is_run():
    for page in PAGES:
        kinds = re.findall(r"^ *```(.*)", page.read_text(), re.MULTILINE)[::2]
        assert {kind for kind in kinds if not kind.startswith("{")} <= {"python", "sh", "text"}


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs" / "reference" / "api.md").read_text()
    assert set(nh.__all__) <= set(re.findall(r"auto\w+:: (\w+)", page))


def test_the_listed_warnings_are_quoted_from_the_code():
    trees = [ast.parse(path.read_text()) for path in (ROOT / "nhcsr_fenics").rglob("*.py")]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    texts = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    page = (ROOT / "docs" / "reference" / "warnings.md").read_text()
    quotes = re.findall(r'"(.*?)"', "".join(re.findall(r'^\| (".*?") \|', page, re.MULTILINE)))
    assert len(quotes) > 40
    assert [quote for quote in quotes if quote not in texts] == []
