import subprocess
import sys
import textwrap

import pytest

import almton_core as almton
from almton_core.plugins.registry import registry

STRATEGY = """
    import almton_core, almton_strategies

    class Mine(almton_strategies.SimpleS2):
        name = {name!r}

    @almton_core.hookimpl
    def almton_strategies():
        return [Mine]
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Put a distribution with one entry point on the path, as pip would."""

    def install(name, source):
        (tmp_path / f"{name}.py").write_text(textwrap.dedent(source))
        info = tmp_path / f"{name}-1.0.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[almton]\nplugin = {name}\n")
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.delitem(sys.modules, name, raising=False)
        registry.cache_clear()

    yield install
    registry.cache_clear()


def solve(**options):
    return almton.minimize(lambda x: (x[0] - 2) ** 2, 0, **options)


def test_a_strangers_plugin_is_used_by_name(install):
    install("stranger", STRATEGY.format(name="mine"))
    result = solve(strategy="mine")
    assert (result.success, result.strategy) == (True, "mine")


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("import no_such_module", "no_such_module"),
        ("def f(:", "SyntaxError"),
        ("raise SystemExit(3)", "SystemExit"),
        ("x = 1", "registers nothing"),
        ("from almton_core import hookimpl\n@hookimpl\ndef almton_strategy(): ...", "unknown hook"),
        ("from almton_core import hookimpl\n@hookimpl\ndef almton_backends(x): ...", "PluginValidationError"),
        ("from almton_core import hookimpl\n@hookimpl\ndef almton_backends(): return [3]", "subclasses of"),
        ("from almton_core import *\n@hookimpl\ndef almton_strategies(): return [Strategy]", "propose"),
    ],
)
def test_a_broken_plugin_warns_and_leaves_the_rest_working(install, source, reason):
    install("a_broken", source)
    install("stranger", STRATEGY.format(name="mine"))
    with pytest.warns(almton.PluginWarning, match=f"(?s)a_broken.*{reason}"):
        assert solve(strategy="mine").success
    with pytest.raises(ValueError, match="a_broken failed to load"):
        solve(strategy="its-strategy")


def test_a_clash_is_reported_and_both_stay_reachable(install):
    install("aaa", STRATEGY.format(name="valley"))
    with pytest.warns(almton.PluginWarning, match="almton-core and aaa both register strategy='valley'"):
        assert registry().find("strategy", "valley").__name__ == "Valley"
    assert registry().find("strategy", "aaa:valley").__name__ == "Mine"


@pytest.mark.parametrize(
    ("kind", "typo", "meant"),
    [
        ("backend", "Direct", "direct"),
        ("derivatives", "trace", "traced"),
        ("strategy", "simple_s2", "simple-s2"),
    ],
)
def test_an_unknown_name_gets_the_nearest_and_the_list(kind, typo, meant):
    with pytest.raises(ValueError, match=f"Did you mean '{meant}'.*Known names: .*{meant}"):
        solve(**{kind: typo})


def test_finding_plugins_loads_no_heavy_library():
    heavy = {"casadi", "jax", "torch", "sympy", "cvxpy", "picos", "clarabel", "matplotlib", "joblib"}
    code = "import sys, almton_core.plugins.registry as r; r.registry(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not heavy & set(loaded.split())
