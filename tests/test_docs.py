"""The examples in the README and the manual run as written, and their links lead somewhere."""

import inspect
import re
import shlex
import sys
import types
from importlib.util import find_spec
from pathlib import Path

import pytest

import almton_core
from almton_core.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NEEDS = {
    "README.md": ["matplotlib"],
    "backends.md": ["almton_backend_clarabel"],
    "batches.md": ["distributed"],
    "tasks.md": ["sklearn", "statsmodels", "matplotlib", "pandas", "xarray"],
}


def blocks(page, language):
    pattern = rf"(<!-- not run -->\n)?^```{language}\n(.*?)^```"
    return [code for skip, code in re.findall(pattern, page.read_text("utf-8"), re.M | re.S) if not skip]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples(page, tmp_path, monkeypatch, capsys):
    """A text block right after an example is its output."""
    for package in NEEDS.get(page.name, ()):
        if not find_spec(package):
            pytest.skip(f"{package} is not installed")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    # Like a script, so that what the page defines can be pickled.
    module = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", module)
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), vars(module))
        shown = re.search(re.escape(code) + r"```\n\n```text\n(.*?)```", page.read_text("utf-8"), re.S)
        printed = capsys.readouterr().out
        assert shown is None or printed == shown[1]


def test_the_readmes_first_command(capsys):
    command = blocks(ROOT / "README.md", "sh")[0].split("&&")[-1]
    assert main(shlex.split(command)[1:]) == 0
    assert capsys.readouterr().out.startswith("Converged")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.S)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_the_reference_has_every_public_name_and_status():
    reference, results = (
        (ROOT / "docs" / name).read_text("utf-8") for name in ("reference.md", "results.md")
    )
    assert [name for name in almton_core.__all__ if f"`{name}" not in reference] == []
    assert [
        status for status in almton_core.Status if f"| {status.value} | `{status.name}`" not in results
    ] == []


def test_the_manual_has_every_argument_of_minimize_and_field_of_its_result():
    reference, results = (
        (ROOT / "docs" / name).read_text("utf-8") for name in ("reference.md", "results.md")
    )
    arguments = inspect.signature(almton_core.minimize).parameters
    assert [name for name in arguments if f"`{name}`" not in reference] == []
    result = almton_core.minimize(lambda x: x[0] ** 2, [2.0], bounds=[(1, None)])
    assert [name for name in [*result, "hess_inv"] if f"`{name}`" not in results] == []
