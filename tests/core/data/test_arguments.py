"""Starts, bounds and fixed values by name; `where`; the labelled results; and input that is ambiguous."""

import pickle

import numpy as np
import pytest
from scipy import optimize

import almton_core as almton
from almton_core import Status

pd, xr = pytest.importorskip("pandas"), pytest.importorskip("xarray")
T = np.linspace(0.0, 4.0, 12)
RATES = np.array([0.5, 1.0, 1.5, 2.0, 2.5])


def decay(t, height, rate, offset):
    return height * np.exp(-rate * t) + offset


Y = decay(T, 5.0, RATES[:, None], 0.5) + np.random.default_rng(0).normal(0.0, 0.05, (5, 12))
TABLE = pd.DataFrame(
    {
        "drug": np.repeat([*"aabbc"], 12),
        "line": np.repeat([1, 2, 1, 2, 1], 12),
        "t": np.tile(T, 5),
        "y": Y.ravel(),
    }
)
KEYS = TABLE[["drug", "line"]]
CUBE = xr.DataArray(
    Y.T, {"t": T, "well": [*"vwxyz"], "depth": ("well", RATES, {"units": "m"})}, ["t", "well"]
)


def starts(*args, **options):
    return almton.curve_fit_many(*args, maxiter=0, **options).x


def test_starts_by_name_by_map_and_by_guess():
    wanted = np.c_[Y[:, 0], np.ones(5), np.full(5, 0.25)]
    for p0 in [
        wanted,
        wanted.tolist(),
        {"height": Y[:, 0], "offset": 0.25},
        [Y[:, 0], 1, 0.25],
        list(wanted.T),
        pd.DataFrame(wanted, columns=["height", "rate", "offset"]).iloc[:, ::-1],
        lambda t, y: [y[0], 1.0, 0.25],
        lambda t, y: {"height": y[t.argmin()], "offset": 0.25},
    ]:
        np.testing.assert_array_equal(starts(decay, T, Y, p0), wanted)
    labelled = xr.DataArray(wanted, {"well": CUBE.well, "p": ["height", "rate", "offset"]})
    np.testing.assert_array_equal(starts(decay, T, CUBE, labelled[::-1, ::-1].T), wanted)
    np.testing.assert_array_equal(
        starts(lambda t, *p: decay(t, *p), T, Y, lambda t, y: [y[0], 1, 0.25]), wanted
    )
    for p0 in [
        {"offset": 0.25, "height": Y[0, 0]},
        pd.Series({"offset": 0.25, "height": Y[0, 0]}),
        lambda t, y: (y[0], 1, 0.25),
    ]:
        np.testing.assert_array_equal(almton.fit(decay, T, Y[0], p0, maxiter=0).x, wanted[0])


def test_an_earlier_result_serves_as_the_start():
    fits = almton.curve_fit_many(decay, TABLE.t, TABLE.y, by=KEYS)
    for p0 in (fits.to_pandas()[::-1], fits.to_xarray(), fits.x):
        np.testing.assert_array_equal(starts(decay, TABLE.t, TABLE.y, p0, by=KEYS), fits.x)


def test_a_guess_sees_only_real_points_and_fails_only_its_own_row():
    def guess(t, y):
        y.sort()
        return {"height": 1.0 / (y.size - 11), "rate": t.size}

    y = np.ma.array(Y.copy())
    y[1, 2] = np.ma.masked
    y[2, :2] = np.nan
    fits = almton.curve_fit_many(decay, T, y, guess, nan_policy="omit", maxiter=0)
    assert fits.x[[0, 2], 1].tolist() == [12.0, 10.0]
    assert "guess p0 raised ZeroDivisionError" in fits[1].message
    np.testing.assert_array_equal(y[0], Y[0])
    with pytest.raises(ZeroDivisionError):
        almton.curve_fit_many(decay, T[1:], Y[:, 1:], guess)


def test_bounds_by_name():
    fit = almton.fit(decay, T, Y[0], bounds={"rate": (0.7, None), "offset": (None, 9)})
    np.testing.assert_array_equal(
        fit.x, almton.curve_fit(decay, T, Y[0], bounds=([-np.inf, 0.7, -np.inf], [np.inf, np.inf, 9]))[0]
    )
    assert (
        almton.curve_fit_many(decay, T, Y, bounds={"rate": (RATES + 0.5, None)}).x[:, 1].tolist()
        == (RATES + 0.5).tolist()
    )


def test_a_fixed_parameter_is_a_constant_without_error():
    wanted = [
        optimize.curve_fit(lambda t, a, c, k=k: decay(t, a, k, c), T, y, [4, 0])
        for k, y in zip(RATES, Y, strict=True)
    ]
    by_group = pd.Series(RATES, pd.MultiIndex.from_frame(KEYS.drop_duplicates()))
    batches = [
        almton.curve_fit_many(decay, T, Y, p0, fixed={"rate": RATES})
        for p0 in (None, [4, 0], [4, 9, 0], lambda t, y: [4, 0])
    ]
    batches.append(almton.curve_fit_many(decay, T, CUBE, fixed={"rate": CUBE.well.copy(data=RATES)[::-1]}))
    for rate in (RATES, np.repeat(RATES, 12), by_group[::-1], by_group.swaplevel(), by_group.to_dict()):
        batches.append(almton.curve_fit_many(decay, TABLE.t, TABLE.y, fixed={"rate": rate}, by=KEYS))
    for fit in [almton.fit(decay, T, Y[3], fixed={"rate": 2.0}), *(each[3] for each in batches)]:
        assert fit.success
        assert fit.x[1] == 2.0
        np.testing.assert_allclose(fit.x[::2], wanted[3][0], rtol=1e-6)
        np.testing.assert_allclose(
            fit.covariance, np.insert(np.insert(wanted[3][1], 1, 0, 0), 1, 0, 1), rtol=1e-5
        )
        assert not fit.on_bound.any()
        assert "(fixed)" in repr(pickle.loads(pickle.dumps(fit)))
    assert not batches[0].errors[:, 1].any()
    assert almton.curve_fit(decay, T, Y[3], fixed={"rate": 2.0})[1][1, 1] == 0.0


def test_a_fixed_value_needs_no_slope():
    def f(t, height, rate, dose):
        return decay(t, height, rate, np.sqrt(dose))

    fits = almton.curve_fit_many(f, T, Y[:2], fixed={"dose": [0.0, 0.25]})
    assert fits.success.all()
    assert "by calls" not in repr(fits)
    assert almton.fit(f, T, Y[0], fixed={"dose": 0.0}).success


def test_skipped_problems_are_neither_errors_nor_successes():
    y = Y.copy()
    y[1] = np.nan
    fits = almton.curve_fit_many(
        decay, T, y, {"height": y[:, 0]}, where=[True, False, True, False, True], nan_policy="raise"
    )
    assert fits.status.tolist() == [0, Status.SKIPPED, 0, Status.SKIPPED, 0]
    assert np.isnan(fits.x[1::2]).all()
    assert repr(fits).startswith("3 of 3 fits converged, in the shape (5,). 2 more were skipped.")
    assert fits[1].status is Status.SKIPPED
    assert (almton.curve_fit_many(decay, T, y, where=False).status == Status.SKIPPED).all()
    grouped = almton.curve_fit_many(decay, TABLE.t, TABLE.y, by=KEYS, where=TABLE.drug != "b")
    assert grouped.success.tolist() == [True, True, False, False, True]


def test_fit_raises_for_no_status(recwarn):
    assert almton.fit(decay, T, Y[0], maxiter=1).status is Status.MAX_ITERATIONS
    assert almton.fit(lambda t, a, b: a * b * t, T, Y[0]).undetermined.all()
    assert not recwarn


def test_results_carry_the_labels_that_came_in():
    fits = pickle.loads(pickle.dumps(almton.curve_fit_many(decay, TABLE.t, TABLE.y, by=KEYS)))
    frame = fits.to_pandas()
    assert list(frame.columns) == [
        "height", "height_error", "rate", "rate_error", "offset", "offset_error", "success", "status", "chi2",
    ]  # fmt: skip
    assert frame.index.equals(TABLE.groupby(["drug", "line"]).size().index)
    assert frame.index.names == ["drug", "line"]
    assert frame.loc[("b", 2), "rate_error"] == fits.errors[3, 1]
    assert fits.to_xarray().sel(drug="b", line=2)["chi2"].item() == 2.0 * fits.cost[3]
    maps = almton.curve_fit_many(decay, CUBE.t, CUBE).to_xarray()
    xr.testing.assert_identical(maps["depth"], CUBE["depth"])
    assert maps["rate"].sel(well="y") == pytest.approx(fits.x[3, 1])
    plain = almton.curve_fit_many(decay, T, Y[:4].reshape(2, 2, 12))
    assert plain.to_pandas().loc[(1, 0), "rate"] == plain.x[1, 0, 1]
    assert plain.to_xarray()["rate"].shape == (2, 2)
    assert len(almton.curve_fit_many(decay, T, Y[0]).to_pandas()) == 1
    stacked = xr.DataArray(Y[:4].reshape(2, 2, 12), {"a": [3, 4], "b": [5, 6]}, [*"abt"]).stack(
        both=["a", "b"]
    )
    assert almton.curve_fit_many(decay, T, stacked, axis="t").to_xarray().unstack()["rate"].dims == ("a", "b")


def test_a_parameter_may_be_named_as_a_label_is():
    fits = almton.curve_fit_many(lambda t, well, status: well * t + status, T, CUBE)
    assert {"well_fit", "status_fit", "status"} <= set(fits.to_xarray().data_vars)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"p0": {"rat": 1.0}}, "p0 names 'rat'.*height, rate, offset"),
        ({"p0": lambda t, y: {"rat": 1.0}}, "guess p0 names 'rat'"),
        ({"p0": lambda t, y: [1.0]}, "must return 3 values"),
        ({"bounds": {"rat": (0, 1)}}, "bounds names 'rat'"),
        ({"bounds": {"rate": 0}}, r"must be \(low, high\)"),
        ({"bounds": {"rate": (2, 1)}}, "bounds of rate"),
        ({"fixed": {"rat": 1.0}}, "fixed names 'rat'"),
        ({"fixed": ["rate"]}, "fixed must be a dictionary"),
        ({"fixed": {"rate": np.nan}}, "finite value for rate"),
        ({"fixed": {"rate": 3.0}, "bounds": {"rate": (0, 1)}}, "fixed outside"),
        ({"fixed": {"rate": np.ones(4)}}, r"fixed\['rate'\] must have the shape"),
        ({"where": RATES}, "where must be True or False"),
        ({"where": np.ones((5, 12), bool)}, "where must have the shape"),
        ({"ydata": Y.T}, "pass axis=0"),
        ({"axis": 2}, "axis 2 is not among"),
        ({"axis": "t"}, "no names"),
        ({"ydata": CUBE, "axis": "time"}, r"dimensions are \('t', 'well'\)"),
        ({"xdata": CUBE, "ydata": CUBE}, "every dimension"),
        ({"ydata": CUBE, "sigma": CUBE.assign_coords(well=[*"abcde"])}, "labels of sigma disagree.*lacks v"),
        ({"ydata": CUBE, "xdata": CUBE.t.assign_coords(t=T + 1.0)}, "labels of xdata disagree"),
        ({"ydata": CUBE, "p0": {"rate": CUBE}}, "has the dimension 't'"),
        ({"ydata": [Y[0], Y[1, :5]]}, "xdata must be a list with a row for each"),
        ({"xdata": [T, T[:6]], "ydata": [Y[0], Y[1, :5]]}, "as long as those of ydata"),
        ({"by": KEYS}, "one long column"),
    ],
)
def test_ambiguous_input_is_named(changes, words):
    with pytest.raises((ValueError, TypeError), match=words):
        almton.curve_fit_many(**{"f": decay, "xdata": T, "ydata": Y} | changes)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"by": TABLE.drug.where(TABLE.index != 7)}, "missing group key: drug.*position 7"),
        ({"by": [*TABLE.drug[:-1], None]}, "missing group key"),
        ({"by": np.where(TABLE.index == 7, np.nan, TABLE.line)}, "missing group key"),
        ({"by": "drug"}, "keys themselves"),
        ({"by": ["drug", "line"]}, "keys themselves"),
        ({"by": TABLE.drug[:-1]}, "by must have an entry for each of the 60"),
        ({"xdata": T}, "xdata must have an entry for each"),
        ({"fixed": {"rate": TABLE.t}}, "varies within a, 1"),
        ({"fixed": {"rate": {("a", 1): 1.0}}}, r"lacks the group \('a', 2\)"),
        ({"fixed": {"rate": TABLE.groupby(["drug", "line"]).t.mean()[1:]}}, "lacks a, 1"),
        ({"fixed": {"rate": TABLE.groupby("drug").t.mean()}}, "must be labelled by drug, line"),
        ({"axis": 0}, "leave it out"),
    ],
)
def test_ambiguous_groups_are_named(changes, words):
    with pytest.raises((ValueError, TypeError), match=words):
        almton.curve_fit_many(**{"f": decay, "xdata": TABLE.t, "ydata": TABLE.y, "by": KEYS} | changes)
