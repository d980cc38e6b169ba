import math
import sys
from pathlib import Path

import numpy as np
import pytest

from almton_core.cli.expression import FUNCTIONS

ROSENBROCK = "(1-x)^2 + 100*(y-x^2)^2"
TILTED_WELLS = "(x^2-1)^2 + x/4 + y^2"
# Rosenbrock's function, until it is asked for a point right of x = 0.
HALTING = """
def f(x):
    if float(x[0]) > 0 and isinstance(x[0], float) and STARTED:
        raise {error}
    if isinstance(x[0], float) and -0.9 < x[0] < -0.3 and abs(x[1] - x[0] ** 2) < 0.1:
        STARTED.append(True)
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
STARTED = []
"""


def test_the_first_command_names_its_variables(almton):
    code, out, err = almton("minimize", ROSENBROCK, "--x0=-1.2,1")
    assert (code, err) == (0, "")
    values = dict(line.split(" = ") for line in out.splitlines() if " = " in line)
    assert {name.strip(): float(value) for name, value in values.items()} == pytest.approx(
        {"x": 1, "y": 1, "f": 0}
    )


@pytest.mark.parametrize(
    "x0", ["-1.5,2", "−1.5, 2", "-1.5 2", "[-1.5  2. ]", "(-1.5, 2)", "x=-1.5,y=2", "x = -3/2, y = sqrt(4)"]
)
def test_forms_of_x0(almton, x0):
    assert almton("minimize", ROSENBROCK, "--x0", x0, "--maxiter", "0", "--json").json["x"] == [-1.5, 2]


def test_names_in_x0_set_the_order(almton):
    found = almton("minimize", "(a-1)^2 + (b-2)^2", "--x0", "b=0,a=0", "--json").json
    assert (found["variables"], found["x"]) == (["b", "a"], pytest.approx([2, 1]))


@pytest.mark.parametrize(
    "argv", [["-x+x^2", "--x0", "-1"], ["--x0", "-1", "-h+h^2"], ["--x0=-1", "--", "-x+x^2"]]
)
def test_a_formula_may_begin_with_a_minus_sign(almton, argv):
    assert almton("minimize", "--json", *argv).json["x"] == pytest.approx([0.5])


def test_json_is_versioned_and_reflects_the_options(almton):
    options = ["--strategy", "heuristic", "--backend", "direct", "--gtol", "1e-3", "--json", "--verbose"]
    outcome = almton("minimize", "x - 2ln(x)", "--x0", "3", *options)
    found = outcome.json
    assert (found["format"], found["format_version"]) == ("almton-minimize", 1)
    assert (found["status"], found["success"], found["strategy"]) == ("CONVERGED", True, "heuristic")
    assert found["gradient_norm"] == pytest.approx(abs(1 - 2 / found["x"][0]), abs=1e-15)
    assert found["fun"] == pytest.approx(2 - 2 * math.log(2), abs=1e-5)
    assert "sigma" in outcome.err


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_is_differentiated_exactly(almton, name):
    x = 1.6 if name.endswith("cosh") else 0.6
    others = (0.8,) * (FUNCTIONS[name].nin - 1)
    formula = f"{name}(x{',0.8' * len(others)}) + x^2"
    found = almton("minimize", formula, "--x0", str(x), "--maxiter", "0", "--json").json
    slope = np.diff(FUNCTIONS[name](x + np.array([-1e-6, 1e-6]), *others))[0] / 2e-6 + 2 * x
    assert found["gradient_norm"] == pytest.approx(abs(slope), rel=1e-7)
    assert found["derivatives"] == "traced"


@pytest.mark.parametrize(
    ("argv", "status"),
    [(["2x", "--x0", "0"], "UNBOUNDED"), ([ROSENBROCK, "--x0=-1.2,1", "--maxiter", "1"], "MAX_ITERATIONS")],
)
def test_no_convergence_exits_with_1(almton, argv, status):
    code, out, _ = almton("minimize", *argv)
    assert code == 1
    assert f"Not converged ({status})" in out
    assert almton("minimize", *argv, "--json").json["success"] is False


@pytest.mark.parametrize(
    ("argv", "advice"),
    [
        ([], "required: OBJECTIVE"),
        (["x+y"], "start for x, y"),
        (["2+2", "--x0=1"], "no variables"),
        (["x^", "--x0=1"], "\n    ^"),
        (["x+y", "--x0=1"], "needs 2, for x, y"),
        (["x", "--x0=1,5"], "needs 1"),
        (["x+y", "--x0", "1", "2"], "with commas"),
        (["x", "+", "y", "--x0=1,2"], "in quotes"),
        (["x+y", "--x0=1,5 2,5"], "decimals with a point"),
        (["x+y", "--x0=1,,2"], "one comma"),
        (["x+y", "--x0=x=1,2"], "every variable or none"),
        (["x+y", "--x0=x=1,x=2"], "x twice"),
        (["x", "--x0=2x=1"], "not a name"),
        (["x", "--x0=nan"], "finite number"),
        (["x", "--x0", "--json"], "expected one argument"),
        (["ln(x)", "--x0=-1"], "defined and finite"),
        (["x", "--x0=1", "--gtol", "-1"], "zero or more"),
        (["x", "--x0=1", "--maxiter", "2.5"], "whole number"),
        (["x", "--x0=1", "--strategy", "vally"], "Did you mean 'valley'"),
        (["x", "--x0=1", "--tolerance=1"], "--tolerance"),
        (["x", "--x0=1", "--starts", "5"], "needs --box"),
        (["x", "--box=-1,1"], "low:high"),
        (["x", "--box=1:-1"], "low to high"),
        (["x+y+z", "--box=0:1,0:1"], "needs 3"),
        (["x", "--box=0:1", "--starts", "0"], "from 1"),
        (["x", "--box=0:1", "--backend", "nothing"], "Unknown backend"),
        (["ln(x)", "--box=-2:-1"], "defined and finite"),
        (["x", "--x0=x=1", "--box=y=0:1"], "same variables"),
        (["absent.py:f", "--x0=1"], "Cannot read absent.py"),
        (["absent.py", "--x0=1"], "absent.py:loss"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(almton, argv, advice):
    code, out, err = almton("minimize", *argv)
    assert (code, out) == (2, "")
    assert err.count("almton: error:") == 1
    assert advice in err


def test_a_file_may_import_its_neighbours_and_print(almton):
    Path("sub").mkdir()
    Path("sub/neighbour_data.py").write_text("TARGET = [2.0, -3.0]")
    Path("sub/model.py").write_text(
        "import numpy as np\nfrom neighbour_data import TARGET\nprint('loading')\n"
        "def loss(x): return np.sum((x - np.array(TARGET)) ** 2)\n"
        "if __name__ == '__main__': raise SystemExit('run as a script')\n"
    )
    outcome = almton("minimize", "sub/model.py:loss", "--x0", "0,0", "--json")
    assert (outcome.json["variables"], outcome.json["x"]) == (["x[0]", "x[1]"], pytest.approx([2, -3]))
    assert "loading" in outcome.err


@pytest.mark.parametrize(
    ("source", "advice"),
    [
        ("def los(x): return 0", "Did you mean los?"),
        ("loss = 3", "fun must"),
        ("def loss(a, b): return a * b", "x is one vector of all the variables"),
        ("loss = lambda a, b, c=1: a * b", "`a, b = x`"),
        ("def loss(): return 0", "must take one argument"),
        ("def loss(x): return None", "one real number"),
        ("\ndef loss(x) return x", "model.py, line 2: SyntaxError"),
        ("import no_such_module", "line 1: ModuleNotFoundError"),
        ("raise SystemExit(0)", "line 1: SystemExit"),
        ("def loss(x):\n    return {}['k']", "model.py, line 2: KeyError: 'k'\n  return {}['k']"),
        ("def loss(x):\n    return x[5]", "line 2: IndexError"),
    ],
)
@pytest.mark.parametrize("start", ["--x0=1", "--box=0:1"])
def test_faults_in_a_file_are_reported_with_their_line(almton, source, advice, start):
    Path("model.py").write_text(source)
    code, out, err = almton("minimize", "model.py:loss", start)
    assert (code, out) == (2, "")
    assert advice in err


MODEL = "def loss(x, target=2):\n    größe = x[0] - target\n    return größe**2\n"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("MODEL.PY", MODEL.encode()),
        ("model.py", MODEL.replace("\n", "\r\n").encode("utf-8-sig")),
        ("model.py", f"# coding: cp1252\n{MODEL}".encode("cp1252")),
    ],
)
def test_a_file_as_windows_saves_it(almton, name, content):
    Path(name).write_bytes(content)
    assert almton("minimize", f"{name}:loss", "--x0=0", "--json").json["x"] == pytest.approx([2])


@pytest.mark.parametrize(
    ("encoding", "advice"),
    [
        ("utf-16", "is saved as UTF-16"),
        ("utf-16-be", "as if saved as UTF-16"),
        ("utf-32", "is saved as UTF-32"),
        ("cp1252", "line 2: byte 0xf6 is not UTF-8"),
    ],
)
def test_an_encoding_that_python_cannot_read_is_named(almton, encoding, advice):
    Path("model.py").write_bytes(MODEL.encode(encoding))
    code, _, err = almton("minimize", "model.py:loss", "--x0=0")
    assert (code, advice in err, "as UTF-8" in err) == (2, True, True)


@pytest.mark.parametrize(
    ("error", "code", "status"), [("KeyError", 2, "ERROR"), ("KeyboardInterrupt", 130, "INTERRUPTED")]
)
def test_the_best_point_outlives_an_error_or_ctrl_c(almton, error, code, status):
    Path("model.py").write_text(HALTING.format(error=error))
    argv = ["minimize", "model.py:f", "--x0=-1.2,1", "--strategy", "simple-s2"]
    outcome = almton(*argv, "--json")
    assert (outcome.code, outcome.json["status"], outcome.json["success"]) == (code, status, False)
    assert outcome.json["fun"] < 4.0
    assert "x[1] = " in almton(*argv).out


def test_many_starts_find_each_minimum_and_repeat_with_their_seed(almton):
    argv = ["minimize", TILTED_WELLS, "--box", "-2:2", "--starts", "12", "--json"]
    outcome = almton(*argv)
    found = outcome.json
    roots = np.sort(np.roots([4, 0, -4, 0.25]))
    assert outcome.code == 0
    assert [minimum["x"][0] for minimum in found["minima"]] == pytest.approx(roots[[0, 2]])
    assert sum(minimum["count"] for minimum in found["minima"]) == 12
    assert found["x"][0] == pytest.approx(roots[0])
    assert found["starts"] == {
        "count": 12,
        "seed": 0,
        "box": [[-2, 2], [-2, 2]],
        "statuses": {"CONVERGED": 12},
    }
    assert almton(*argv).out == outcome.out
    assert "Distinct minima: 2" in almton(*argv[:-1]).out


def test_starts_are_drawn_from_the_box_after_x0(almton):
    def best(*argv):
        return almton("minimize", "x^2+y^2", "--maxiter", "0", "--json", *argv).json["x"]

    x, y = best("--box", "3:4,-8:-7")
    assert 3 <= x <= 4
    assert -8 <= y <= -7
    assert best("--box", "3:4,-8:-7", "--seed", "1") != [x, y]
    assert best("--box", "3:4", "--x0", "1,2") == [1, 2]
    assert best("--box", "y=5:5,x=4:4", "--x0", "x=9,y=9") == [4, 5]


def test_starts_outside_the_domain_do_not_lose_the_others(almton):
    outcome = almton("minimize", "x - ln(x)", "--box", "-3:3", "--starts", "6", "--json")
    assert (outcome.code, outcome.json["x"]) == (0, pytest.approx([1]))
    assert outcome.json["starts"]["statuses"] == {"CONVERGED": 3, "ERROR": 3}
    assert outcome.err.count("defined and finite") == 1


@pytest.mark.parametrize(
    ("argv", "name", "signature"),
    [
        ([ROSENBROCK, "--x0=-1.2,1"], "run.png", b"\x89PNG"),
        (["x^4", "--x0=1"], "run.PDF", b"%PDF"),
        ([TILTED_WELLS, "--box=-2:2", "--starts=3"], "run", b"\x89PNG"),
    ],
)
def test_plot_writes_the_named_file(almton, argv, name, signature):
    pytest.importorskip("matplotlib")
    assert almton("minimize", *argv, "--plot", name).code == 0
    assert Path(name).read_bytes().startswith(signature)


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("absent/run.png", "No such file"),
        ("run.docx", "not a picture format"),
        ("run.png", "pip install matplotlib"),
    ],
)
def test_a_plot_that_fails_loses_no_result(almton, monkeypatch, name, advice):
    if "pip" in advice:
        monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    else:
        pytest.importorskip("matplotlib")
    outcome = almton("minimize", "(x-3)^2", "--x0=0", "--json", "--plot", name)
    assert (outcome.code, outcome.json["x"]) == (2, pytest.approx([3]))
    assert f"No plot was written to {name}" in outcome.err
    assert advice in outcome.err


def test_ctrl_c_during_many_starts_reports_those_that_finished(almton):
    Path("model.py").write_text(
        "def f(x):\n    if isinstance(x[0], float) and x[0] > 500:\n        raise KeyboardInterrupt\n"
        "    return (x[0] - 1) ** 2\n"
    )
    outcome = almton("minimize", "model.py:f", "--x0=0", "--box=1000:2000", "--starts=3", "--json")
    assert (outcome.code, outcome.json["x"]) == (130, pytest.approx([1]))
    assert outcome.json["starts"]["statuses"] == {"CONVERGED": 1, "INTERRUPTED": 2}
