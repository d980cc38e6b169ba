"""The cache of compiled code, on a small plugin whose kernel and constants are in another package."""

import importlib
import inspect
import sys
from pathlib import Path

import numba
import pytest

from almton_core.linalg.compiled import compiling

SOURCES = {
    "cached_constants.py": "import numpy as np\nSCALE = 2.0\nSHIFT = 10.0\nTABLE = np.array([100.0])\n",
    "cached_kernels.py": """
from typing import NamedTuple
import cached_constants
from cached_constants import SCALE, TABLE
from almton_core.linalg.compiled.compiling import inner

class Pair(NamedTuple):
    first: float
    second: float

@inner
def kernel(x):
    return Pair(SCALE * x, 0.0).first + cached_constants.SHIFT + TABLE[0]
""",
    "cached_plugin.py": """
from cached_kernels import kernel
from almton_core.linalg.compiled.compiling import compiled

@compiled
def entry(x):
    return kernel(x)
""",
}


def forget():
    for name in SOURCES:
        sys.modules.pop(Path(name).stem, None)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name, source in SOURCES.items():
        (tmp_path / name).write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    yield tmp_path
    forget()


def load():
    forget()
    return importlib.import_module("cached_plugin").entry


def run(entry=None):
    """The value at 1 after a new import, and whether the code came from the cache."""
    entry = entry or load()
    return entry(1.0), bool(inspect.getclosurevars(entry).nonlocals["dispatcher"].stats.cache_hits)


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("file", "old", "new", "value"),
    [
        ("cached_kernels.py", "SCALE * x", "SCALE + x", 113.0),
        ("cached_kernels.py", "first: float\n    second", "second: float\n    first", 110.0),
        ("cached_constants.py", "2.0", "3.0", 113.0),
        ("cached_constants.py", "10.0", "20.0", 122.0),
        ("cached_constants.py", "100.0", "200.0", 212.0),
    ],
)
def test_a_change_in_anything_that_a_kernel_uses_is_compiled(folder, file, old, new, value):
    assert [run(), run()] == [(112.0, False), (112.0, True)]
    edit(folder / file, old, new)
    assert [run(), run()] == [(value, False), (value, True)]
    assert len(list(folder.rglob("*.nbc"))) == 1


def test_a_change_of_options_is_compiled(folder, monkeypatch):
    run()
    monkeypatch.setitem(compiling.OPTIONS, "fastmath", {"contract"})
    assert run() == (112.0, False)


def test_a_process_that_outlives_an_upgrade_leaves_no_old_code_under_the_new_key(folder):
    old = load()
    edit(folder / "cached_kernels.py", "SCALE * x", "SCALE + x")
    assert [run(old), run()] == [(112.0, False), (113.0, False)]


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[:400] + bytes(99) + data[499:]]
)
def test_a_damaged_file_is_replaced(folder, damage):
    run()
    (path,) = folder.rglob("*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [(112.0, False), (112.0, True)]


def test_a_file_that_can_be_neither_read_nor_written_leaves_no_litter(folder):
    run()
    (path,) = folder.rglob("*.nbc")
    path.unlink()
    path.mkdir()
    assert run() == (112.0, False)
    assert list(path.parent.iterdir()) == [path]


def test_no_folder_is_writable(folder, monkeypatch):
    def refuse(self):
        raise PermissionError

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", refuse)
    assert [run(), run()] == [(112.0, False)] * 2
