"""The tutorial shows the example distribution's own files, and the example passes the kit."""

import importlib.util
import sys
from pathlib import Path

import pytest

from almton_core import testing

DOCS = Path(__file__).parents[3] / "docs"


@pytest.fixture
def example(monkeypatch):
    spec = importlib.util.spec_from_file_location("almton_example", DOCS / "example-plugin/almton_example.py")
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, spec.name, module)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    spec.loader.exec_module(module)
    return module


@pytest.mark.parametrize(("name", "language"), [("almton_example.py", "python"), ("pyproject.toml", "toml")])
def test_the_tutorial_shows_the_file_as_it_is(name, language):
    code = (DOCS / "example-plugin" / name).read_text(encoding="utf-8")
    assert f"```{language}\n{code}```" in (DOCS / "plugins.md").read_text(encoding="utf-8")


def test_the_tutorial_names_every_check():
    text = (DOCS / "plugins.md").read_text(encoding="utf-8")
    checks = (
        testing.backend_checks("direct") + testing.strategy_checks("valley") + testing.oracle_checks("auto")
    )
    assert not [check for check in checks if f"`{check.__name__}`" not in text]


def test_the_example_passes_the_kit(example):
    assert len(testing.check_strategy(example.Relaxing())) == len(testing.strategy_checks("valley"))
    assert "is_never_wrong" in testing.check_backend(example.Newton(), decisive=False)
    with pytest.raises(testing.ConformanceError, match="shows_that_there_is_none"):
        testing.check_backend(example.Newton())
