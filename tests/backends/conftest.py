import pytest

from almton_core.plugins.registry import registry

SDP_BACKENDS = ("clarabel", "cvxpy", "picos", "mosek")


def _usable_backend(name):
    entry = registry().plugins["backend"].get(name)
    if entry is None:
        pytest.skip(f"the backend {name!r} is not installed")
    if reason := entry.plugin.unavailable_reason():
        pytest.skip(f"{name!r} cannot run here: {reason.partition('. ')[0]}")
    return name


@pytest.fixture(params=SDP_BACKENDS)
def sdp_backend(request):
    """The name of each SDP backend. One that is not installed, or has no licence, skips with the reason."""
    return _usable_backend(request.param)


@pytest.fixture(params=("direct", *SDP_BACKENDS))
def any_backend(request):
    return _usable_backend(request.param)
