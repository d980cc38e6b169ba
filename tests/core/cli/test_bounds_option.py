import pytest

BOWL = "(x+1)^2 + (y-2)^2"


@pytest.mark.parametrize(
    ("text", "bounds", "x", "sides"),
    [
        ("0:1", [[0, 1], [0, 1]], [0, 1], [-1, 1]),
        ("0:,:", [[0, None], [None, None]], [0, 2], [-1, 0]),
        ("y=-inf:1/2", [[None, None], [None, 0.5]], [-1, 0.5], [0, 1]),
        ("-3:-2,1:1", [[-3, -2], [1, 1]], [-2, 1], [1, -1]),
    ],
)
def test_forms_of_bounds(almton, text, bounds, x, sides):
    outcome = almton("minimize", BOWL, "--x0", "5,5", "--bounds", text, "--json")
    fields = outcome.json
    assert (outcome.code, fields["format_version"]) == (0, 1)
    assert (fields["bounds"], fields["active_mask"]) == (bounds, sides)
    assert fields["x"] == pytest.approx(x)
    assert fields["gradient_norm"] < 1e-9


def test_text_and_plot_from_many_starts(almton, tmp_path):
    pytest.importorskip("matplotlib")
    (tmp_path / "model.py").write_text("def f(x):\n    assert x[0] >= 0\n    return x[0] + (x[1] - 2) ** 2\n")
    outcome = almton("minimize", "model.py:f", "--box", "-3:3,0:1", "--bounds", "0:,:", "--plot", "run.png")
    assert outcome.code == 0
    assert "20 CONVERGED. Distinct minima: 1." in outcome.out
    assert "x[0] = 0  (on its lower bound)" in outcome.out


@pytest.mark.parametrize(
    ("text", "words"),
    [("1:0", "low to high"), ("1", "low:high"), ("z=0:", "names z"), ("0:,0:,0:", "needs 2")],
)
def test_bad_bounds(almton, text, words):
    outcome = almton("minimize", BOWL, "--x0", "5,5", "--bounds", text)
    assert outcome.code == 2
    assert "--bounds" in outcome.err
    assert words in outcome.err
