from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def nist_folder():
    """NIST's StRD files are not part of the project. They are looked for beside the checkout."""
    folder = ROOT.parent / "shared" / "nist-strd"
    if not folder.is_dir():
        pytest.skip("NIST's StRD files are absent")
    return folder
