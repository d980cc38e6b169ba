import copy
import math
import pickle

import numpy as np
import pytest
from scipy import sparse

import almton_core as almton
from almton_core.result import History, Iteration
from almton_core.views.live_table import live_table


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.fixture(scope="module")
def result():
    return almton.minimize(rosenbrock, [-1.2, 1.0])


def rows(count):
    return [Iteration(k, 0.5, 2.0, 0.0, math.nan, 0.25, "found", k != 1, np.zeros(1)) for k in range(count)]


def test_the_table_has_one_header_and_a_line_for_each_row(capsys):
    show = live_table()
    assert capsys.readouterr().out == ""
    for row in rows(2):
        show(row)
    header, first, second = capsys.readouterr().out.splitlines()
    assert header.split() == ["iter", "f", "gradient", "sigma", "rho", "step", "outcome"]
    assert first.split() == ["0", "5.000000000000000e-01", "2.00e+00", "0.00e+00", "-", "2.50e-01", "found"]
    assert second.endswith("found, rejected")


def test_disp_prints_the_whole_history_and_nothing_is_printed_without_it(capsys):
    almton.minimize(rosenbrock, [-1.2, 1.0])
    assert capsys.readouterr().out == ""
    result = almton.minimize(rosenbrock, [-1.2, 1.0], disp=True)
    lines = capsys.readouterr().out.splitlines()[1 : result.nit + 2]
    assert [float(line.split()[1]) for line in lines] == pytest.approx([row.fun for row in result.history])


def test_a_result_reads_as_its_main_facts(result):
    text = str(result)
    assert text == repr(result)
    for expected in ("success: True", "status: CONVERGED", result.message, "x: [1, 1]", f"nit={result.nit},"):
        assert expected in text


def test_a_large_result_stays_short():
    n = 10_000
    result = almton.Result(
        x=np.arange(float(n)), jac=np.ones((100, 100)), hess=sparse.eye_array(n), history=rows(999)
    )
    assert len(repr(result)) < 300
    assert len(result._repr_html_()) < 800
    for expected in ("[0, 1, 2, 3, ..., 9996,", "10000 x 10000 sparse array", "999 rows"):
        assert expected in repr(result)


def test_html_escapes_text():
    page = almton.Result({"<i>": 1}, message="<b>a & b</b>")._repr_html_()
    assert "&lt;b&gt;a &amp; b&lt;/b&gt;" in page
    assert "<b>" not in page
    assert "<i>" not in page


def test_partial_and_empty_results_print():
    seen = []
    almton.minimize(
        rosenbrock, [-1.2, 1.0], callback=lambda intermediate_result: seen.append(intermediate_result)
    )
    assert "nit=1" in repr(seen[0])
    assert "sigma" in seen[0]._repr_html_()
    assert repr(almton.Result()) == "Result()"


def test_ipython_gets_the_same_text(result):
    class Printer(list):
        text = list.append

    printer = Printer()
    result._repr_pretty_(printer, False)
    assert printer == [repr(result)]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result))])
def test_a_result_survives_pickling_and_copying(result, duplicate):
    other = duplicate(result)
    assert other.status is almton.Status.CONVERGED
    assert repr(other) == repr(result)
    np.testing.assert_equal(other.history[-1], result.history[-1])


def test_the_history_goes_into_a_dataframe(result):
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(result.history)
    assert tuple(frame.columns) == Iteration._fields
    assert frame["iteration"].tolist() == list(range(result.nit + 1))
    assert frame["fun"].iloc[-1] == result.fun
    assert frame["accepted"].dtype == bool


def test_a_long_history_prints_its_ends():
    firsts = [line.split()[0] for line in repr(History(rows(100))).splitlines()]
    assert firsts == ["iter", "0", "1", "2", "3", "...", "96", "97", "98", "99"]
