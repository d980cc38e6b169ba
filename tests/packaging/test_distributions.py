"""The distributions, built from a copy of the tree and installed as a user would. Needs a package index."""

import email
import json
import os
import shutil
import subprocess
import sys
import venv
import zipfile
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

import pytest

import almton_core

pytestmark = pytest.mark.packaging
pytest.importorskip("build")

ROOT = Path(__file__).parents[2]
BACKENDS = ("mosek", "clarabel", "picos")
# Each distribution's project folder, and the folders that hold its packages.
PROJECTS = {
    "almton-core": (".", [".", "backends/direct", "strategies", "comparators"]),
    **{f"almton-backend-{name}": (f"backends/{name}", [f"backends/{name}"]) for name in BACKENDS},
}
MINIMIZE = """
import sys, numpy as np, almton_core as almton
assert almton.__file__.startswith(sys.prefix)
result = almton.minimize(
    lambda x: np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), np.zeros(2),
    strategy=sys.argv[1], backend=sys.argv[2],
)
assert result.success and np.allclose(result.x, 1), result
fits = almton.curve_fit_many(lambda t, a, k: a * np.exp(-k * t), [0, 1, 2], [[4, 2, 1]])
assert fits.note.startswith("Traced") and np.allclose(fits.x, [4, np.log(2)]), fits
print(result.strategy, result.backend)
"""
RELEASES = {"0.1.0": "399c889", "0.2.0": "0cdc859", "0.3.0": "ddcdb45"}
# 1.5 s^2 - 4 s + s^3 / 3 has its minimizer at s = 1.
SUBPROBLEM = "import almton_core; print(almton_core.cubic_local_min([-4], [[3]], [[[2]]]).step[0].round(6))"
VERSIONS = "from importlib.metadata import version as v; print(v('almton-core'), v('almton-backend-picos'))"


def run(*command, cwd, succeeds=True):
    variables = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "GIT_"))}
    # The core is compiled several times, and the speed of its code does not matter here.
    variables["ALMTON_CFLAGS"] = "" if os.name == "nt" else "-O0"
    done = subprocess.run(command, cwd=cwd, env=variables, capture_output=True, text=True, timeout=900)
    assert (done.returncode == 0) == succeeds, done.stdout + done.stderr
    return done.stdout if succeeds else done.stderr


class Environment:
    """A virtual environment that sees nothing of the one that runs the tests."""

    def __init__(self, folder, dist):
        venv.create(folder, with_pip=True)
        self.folder, self.dist = folder, dist

    def python(self, *arguments, succeeds=True):
        python = self.folder / ("Scripts" if os.name == "nt" else "bin") / "python"
        return run(python, *arguments, cwd=self.folder, succeeds=succeeds)

    def install(self, *requirements):
        """Install, and return where each of our distributions came from."""
        report = self.folder / "report.json"
        self.python("-m", "pip", "install", "--no-compile", "--report", report, *requirements)
        items = json.loads(report.read_text(encoding="utf-8"))["install"]
        sources = {item["metadata"]["name"]: item["download_info"] for item in items}
        return {name: source for name, source in sources.items() if name.startswith("almton")}

    def install_wheels(self, *names):
        sources = self.install("--find-links", self.dist, *names)
        assert all(source["url"].startswith(self.dist.as_uri()) for source in sources.values())
        return sources

    def remove(self, *names):
        self.python("-m", "pip", "uninstall", "--yes", *names)

    def minimize(self, strategy, backend, succeeds=True):
        return self.python(
            "-W", "error::UserWarning", "-c", MINIMIZE, strategy, backend, succeeds=succeeds
        ).strip()


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    copy = tmp_path_factory.mktemp("tree") / "almton"
    litter = shutil.ignore_patterns(
        ".*", "__pycache__", "*.egg-info", "build", "dist", "venv", "*.so", "*.pyd"
    )
    return Path(shutil.copytree(ROOT, copy, ignore=litter))


@pytest.fixture(scope="module")
def dist(tree, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    for project, _ in PROJECTS.values():
        # With no flags, build makes the sdist and then the wheel from it.
        run(sys.executable, "-m", "build", "--outdir", folder, project, cwd=tree)
    return folder


@pytest.fixture(scope="module")
def git_url(tree, tmp_path_factory):
    if shutil.which("git") is None:
        pytest.skip("git is not installed")
    repository = tmp_path_factory.mktemp("git") / "repository"
    shutil.copytree(tree, repository, ignore=shutil.ignore_patterns("*.egg-info", "build"))
    settings = "user.name=test", "user.email=test@example.invalid", "commit.gpgsign=false"
    git = "git", *(word for setting in settings for word in ("-c", setting))
    for command in (("init",), ("add", "."), ("commit", "--no-verify", "-m", "Everything")):
        run(*git, *command, cwd=repository)
    return f"git+{repository.as_uri()}"


def released_source(version, folder):
    """The tree of an earlier release, from this checkout's history."""
    archive = folder / f"{version}.zip"
    command = ["git", "archive", "-o", archive, RELEASES[version]]
    if shutil.which("git") is None or subprocess.run(command, cwd=ROOT, capture_output=True).returncode:
        pytest.skip(f"commit {RELEASES[version]} is not in this checkout")
    shutil.unpack_archive(archive, folder / version)
    return folder / version


@pytest.fixture(scope="module")
def shared_environment(dist, tmp_path_factory):
    return Environment(tmp_path_factory.mktemp("environment"), dist)


@pytest.fixture
def environment(shared_environment):
    """Without any of our distributions. Their dependencies stay, since installing them is slow."""
    yield shared_environment
    shared_environment.remove(*PROJECTS, "almton-example")


@pytest.fixture(params=PROJECTS)
def wheel(request, dist):
    (path,) = dist.glob(f"{request.param.replace('-', '_')}-*.whl")
    with zipfile.ZipFile(path) as archive:
        yield request.param, archive


def test_a_wheel_holds_every_module_on_disk_and_nothing_else(wheel, tree):
    name, archive = wheel
    expected = set()
    for holder in (tree / folder for folder in PROJECTS[name][1]):
        for package in (marker.parent for marker in holder.glob("almton_*/__init__.py")):
            expected |= {path.relative_to(holder).as_posix() for path in package.rglob("*.py")}
            for source in package.rglob("*.pyx"):
                module = source.relative_to(holder).with_suffix("").as_posix()
                expected |= {module + ".pyi", module + EXTENSION_SUFFIXES[0]}
            expected.add(f"{package.name}/py.typed")
    assert {path for path in archive.namelist() if ".dist-info/" not in path} == expected


def test_a_wheel_has_full_metadata_and_an_sdist(wheel, dist):
    name, archive = wheel
    files = {Path(path).name: path for path in archive.namelist() if ".dist-info/" in path}
    metadata = email.message_from_string(archive.read(files["METADATA"]).decode())
    assert metadata["Name"] == name
    assert all(metadata[field] for field in ("Summary", "Author", "Keywords", "Requires-Python"))
    assert "Typing :: Typed" in metadata.get_all("Classifier")
    assert "ALMTON" in metadata.get_payload()
    assert "[almton]" in archive.read(files["entry_points.txt"]).decode()
    assert (dist / f"{name.replace('-', '_')}-{metadata['Version']}.tar.gz").is_file()
    # Our distributions are on no index, so the core must not ask for them, not even in an extra.
    ours = [
        requirement for requirement in metadata.get_all("Requires-Dist") if requirement.startswith("almton")
    ]
    assert [requirement[:11] for requirement in ours] == ([] if name == "almton-core" else ["almton-core"])


def test_the_wheels_install_and_the_core_outlives_a_backend(environment):
    names = ("almton-core", "almton-backend-mosek")
    assert set(environment.install_wheels(*names)) == set(names)
    assert environment.minimize("heuristic-s2", "cvxpy") == "heuristic-s2 cvxpy"
    leaks = "backends strategies comparators tests docs"
    code = f"from importlib.util import find_spec; print(*filter(find_spec, {leaks.split()}))"
    assert environment.python("-c", code).strip() == ""

    environment.remove("almton-backend-mosek")
    assert environment.minimize("valley", "direct") == "valley direct"
    assert "almton-backend-mosek" in environment.minimize("valley", "cvxpy", succeeds=False)


def test_a_backends_wheel_brings_what_it_needs(environment):
    environment.install_wheels("almton-backend-picos", "almton-backend-clarabel")
    for backend in ("picos", "clarabel"):
        assert environment.minimize("valley", backend) == f"valley {backend}"


def test_installing_from_a_git_url(environment, git_url):
    sources = environment.install(git_url, f"{git_url}#subdirectory=backends/mosek")
    assert [name for name, source in sorted(sources.items()) if "vcs_info" in source] == [
        "almton-backend-mosek",
        "almton-core",
    ]
    assert environment.minimize("heuristic-s2", "cvxpy") == "heuristic-s2 cvxpy"


def test_the_example_plugin_is_used_by_name_with_no_change_to_the_core(environment, tree):
    environment.install_wheels("almton-core")
    assert set(environment.install(tree / "docs" / "example-plugin")) == {"almton-example"}
    assert environment.minimize("relaxing", "newton") == "relaxing newton"
    # The kit, in an environment with neither pytest nor Hypothesis.
    code = "from almton_core.testing import check_backend; print(*check_backend('newton', decisive=False))"
    assert "is_never_wrong" in environment.python("-c", code)


def test_an_upgrade_from_a_git_url_keeps_the_released_backends_working(environment, git_url, tmp_path):
    released = released_source("0.3.0", tmp_path)
    environment.install(released, *(released / "backends" / name for name in BACKENDS))
    assert set(environment.install("--upgrade", git_url)) == {"almton-core"}
    assert environment.python("-c", VERSIONS).split() == [almton_core.__version__, "0.3.0"]
    for backend in ("direct", "clarabel", "picos", "cvxpy"):
        assert environment.minimize("valley", backend) == f"valley {backend}"


def test_a_first_solve_loads_no_compiler_and_writes_nothing(environment, tmp_path):
    environment.install_wheels("almton-core")
    script = (
        f"import os; os.environ['HOME'] = os.environ['XDG_CACHE_HOME'] = {str(tmp_path)!r}\n{MINIMIZE}\n"
        "assert almton.multistart(lambda x: (x[0] - 1) ** 2, np.arange(100.0)).best.fun < 1e-20\n"
        "assert not {'numba', 'casadi'} & set(sys.modules)"
    )
    before = set(environment.folder.rglob("*"))
    assert environment.python("-B", "-c", script, "valley", "direct").strip() == "valley direct"
    assert set(environment.folder.rglob("*")) == before
    assert not list(tmp_path.iterdir())


def test_an_upgrade_never_runs_the_old_kernels(environment, tmp_path):
    environment.install(released_source("0.1.0", tmp_path))
    assert environment.python("-c", SUBPROBLEM).strip() == "1.0"
    stale = set(environment.folder.rglob("*.nbc"))

    upgrade = "--upgrade", "--force-reinstall", "--no-deps"
    environment.install_wheels(*upgrade, "almton-core")
    assert stale & set(environment.folder.rglob("*.nbc"))
    assert environment.python("-c", SUBPROBLEM).strip() == "1.0"


def test_the_version_is_that_of_the_distribution(dist):
    assert list(dist.glob(f"almton_core-{almton_core.__version__}-*.whl"))
