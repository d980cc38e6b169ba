import json
import sys
from typing import NamedTuple

import pytest

from almton_core.cli import main


def refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=refuse)


@pytest.fixture
def almton(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())

    def run(*argv):
        outcome = Outcome(main(argv), *capsys.readouterr())
        assert "Traceback" not in outcome.err or outcome.code == 70
        return outcome

    return run
