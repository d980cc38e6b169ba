import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _close_figures():
    """Some tests count the open ones."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def nist_folder():
    """NIST's StRD files are not part of the project."""
    folder = Path(os.environ.get("NIST_STRD", ""))
    if not (folder / "Misra1a.dat").is_file():
        pytest.skip("NIST_STRD does not name a folder with NIST's nonlinear regression files")
    return folder
