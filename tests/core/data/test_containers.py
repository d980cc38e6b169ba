"""The same numbers give the same fits in every container, order of axes and grouping."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import optimize

import almton_core as almton
from almton_core import Status

pd, pl, xr = (pytest.importorskip(name) for name in ("pandas", "polars", "xarray"))
da, h5py, zarr = (pytest.importorskip(name) for name in ("dask.array", "h5py", "zarr"))
u, pint = pytest.importorskip("astropy.units"), pytest.importorskip("pint")
Masked = pytest.importorskip("astropy.utils.masked").Masked
pytestmark = pytest.mark.filterwarnings("error::pint.UnitStrippedWarning")
UNITS = pint.UnitRegistry()
T = np.linspace(0.0, 4.0, 12)
START = [4.0, 1.0]


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def curves(*shape, seed=0, t=T):
    random = np.random.default_rng(seed)
    return decay(t, 5.0, random.uniform(0.5, 2.0, (*shape, 1))) + random.normal(0.0, 0.05, (*shape, t.size))


def stored_forms(array, folder, random):
    chunks = tuple(int(random.integers(1, length + 1)) for length in array.shape)
    name = f"a{random.integers(2**62)}"
    np.save(folder / f"{name}.npy", array)
    file = h5py.File(folder / f"{name}.h5", "w")
    return {
        "dask": da.from_array(array, chunks),
        "memmap": np.load(folder / f"{name}.npy", mmap_mode="r"),
        "hdf5": file.create_dataset("a", data=array, chunks=chunks),
        "zarr": zarr.array(array, chunks=chunks),
    }


@pytest.mark.parametrize("seed", range(8))
def test_any_container_and_order_of_axes_gives_the_same_fits(seed, tmp_path):
    random = np.random.default_rng(seed)
    shape = tuple(random.integers(2, 5, 1 + seed % 3).tolist())
    y, sigma = curves(*shape, seed=seed), random.uniform(0.5, 2.0, (*shape, T.size))
    heights = random.uniform(3.0, 6.0, shape)
    wanted = almton.curve_fit_many(decay, T, y, np.stack([heights, np.ones(shape)], -1), sigma)
    assert wanted.success.all()

    def check(fits, order=None):
        order = range(len(shape)) if order is None else order
        np.testing.assert_array_equal(fits.x, wanted.x.transpose(*order, -1))
        np.testing.assert_array_equal(fits.errors, wanted.errors.transpose(*order, -1))

    order = random.permutation(y.ndim)
    axis, others = int(order.argmax()), order[order < len(shape)]
    turned = [each.transpose(order) for each in (y, sigma)]
    p0 = {"height": heights.transpose(others)}
    pairs = zip(*(stored_forms(each, tmp_path, random).values() for each in turned), strict=True)
    for values, errors in [
        turned,
        [each.tolist() for each in turned],
        [each * u.V for each in turned],
        *pairs,
    ]:
        check(almton.curve_fit_many(decay, T, values, p0, errors, axis=axis), others)
    own = np.broadcast_to(T, y.shape).transpose(order)
    check(almton.curve_fit_many(decay, own, turned[0], p0, turned[1], axis=axis, shared_xdata=False), others)

    dims = [*"abc"[: len(shape)], "t"]
    coordinates = {dim: 10.0 + np.arange(length) for dim, length in zip(dims, shape, strict=False)} | {"t": T}
    cube, spread = (xr.DataArray(each, coordinates, dims) for each in (y, sigma))
    mixed = spread.transpose(*random.permutation(dims).tolist()).isel(a=random.permutation(shape[0]))
    p0 = [cube.isel(t=0, drop=True).copy(data=heights).T, 1.0]
    cube = cube.transpose(*[dims[k] for k in order])
    for x, values in [(cube.t, cube), (T, cube), (cube.t, cube.chunk(2)), (cube.t[::-1], cube)]:
        check(almton.curve_fit_many(decay, x, values, p0, mixed), others)
    check(almton.curve_fit_many(decay, cube.t.broadcast_like(cube), cube, p0, mixed, axis="t"), others)


@pytest.mark.parametrize("seed", range(8))
def test_any_grouping_gives_the_fits_of_its_rows(seed):
    random = np.random.default_rng(seed)
    lengths = random.integers(5, 30, 6)
    times = [np.sort(random.uniform(0.0, 4.0, each)) for each in lengths]
    values = [curves(seed=seed + k, t=t) for k, t in enumerate(times)]
    errors = [random.uniform(0.5, 2.0, each) for each in lengths]
    singles = [
        almton.fit(decay, *each[:2], START, each[2]) for each in zip(times, values, errors, strict=True)
    ]
    columns = {"t": np.concatenate(times), "y": np.concatenate(values), "s": np.concatenate(errors)}
    columns |= {"drug": np.repeat([*"aaabbb"], lengths), "line": np.repeat([1, 2, 3] * 2, lengths)}
    columns |= {"well": np.repeat(np.arange(6) * 1.5, lengths)}
    mixed = random.permutation(lengths.sum())
    columns = {name: each[mixed] for name, each in columns.items()}
    frame, polar = pd.DataFrame(columns), pl.DataFrame(columns)
    found = [almton.curve_fit_many(decay, times, values, START, errors)]
    lists = [pl.Series([row.tolist() for row in each]) for each in (times, values, errors)]
    found.append(almton.curve_fit_many(decay, lists[0], lists[1], START, lists[2]))
    for table, by in [
        (columns, columns["well"]),
        (columns, [columns["drug"], columns["line"]]),
        (columns, list(zip(columns["drug"].tolist(), columns["line"].tolist(), strict=True))),
        (frame, frame[["drug", "line"]]),
        (frame, frame[["drug", "line"]].sample(frac=1.0, random_state=seed)),
        (frame.convert_dtypes(), frame[["drug", "line"]].astype("category")),
        (polar, polar[["drug", "line"]]),
    ]:
        found.append(almton.curve_fit_many(decay, table["t"], table["y"], START, table["s"], by=by))
    for table in (frame, polar):
        found.append(
            almton.curve_fit_many(
                lambda x, a, k: decay(x["t"], a, k),
                table[["t", "drug"]],
                table["y"],
                START,
                table["s"],
                by=table["well"],
            )
        )
    for fits in found:
        assert fits.note.startswith("Traced")
        np.testing.assert_allclose(fits.x, [each.x for each in singles], rtol=1e-6)
        np.testing.assert_allclose(fits.errors, [each.errors for each in singles], rtol=1e-4)


@pytest.mark.parametrize(
    "form",
    [
        list,
        pd.Series,
        pl.Series,
        xr.DataArray,
        da.from_array,
        lambda v: pd.Series(v).convert_dtypes(),
        lambda v: v * u.s,
        lambda v: v * UNITS.s,
        lambda v: xr.DataArray(v * UNITS.s),
        Masked,
    ],
)
def test_a_single_curve_in_any_container(form):
    y = curves()
    np.testing.assert_allclose(almton.fit(decay, form(T), form(y)).x, almton.fit(decay, T, y).x, rtol=1e-7)
    fits = almton.curve_fit_many(decay, form(T), [form(y)] * 2)
    np.testing.assert_allclose(fits.x[1], almton.fit(decay, T, y).x, rtol=1e-7)


def test_tables_with_a_row_or_a_column_for_each_problem():
    y = curves(12)
    wanted = almton.curve_fit_many(decay, T, y).x
    frame = pd.DataFrame(y, index=pd.Index([*"abcdefghijkl"], name="well"), columns=T)
    lists = pl.Series(y.tolist())
    for table in (frame, frame.T, frame.convert_dtypes(), pl.DataFrame(y), lists, lists.list.to_array(12)):
        np.testing.assert_array_equal(almton.curve_fit_many(decay, T, table).x, wanted)
    fits = almton.curve_fit_many(decay, 1.0 * T, frame.T.reset_index(drop=True), axis="index")
    assert fits.to_pandas().index.equals(frame.index)
    with_gap = frame.convert_dtypes()
    with_gap.iloc[1, 3] = pd.NA
    assert almton.curve_fit_many(decay, T, with_gap).status[:2].tolist() == [Status.CONVERGED, Status.ERROR]
    assert almton.curve_fit_many(decay, T, with_gap, nan_policy="omit").success.all()


def test_a_model_may_need_xdata_as_it_was_given():
    y = curves(2)
    wanted = almton.curve_fit_many(decay, T, y).x
    for f, x in [
        (lambda t, a, k: decay(t.to("s").magnitude, a, k), 1e3 * T * UNITS.ms),
        (lambda t, a, k: a * np.exp(-k * t / u.s), 1e3 * T * u.ms),
        (lambda t, a, k: a * (-k * t["t"]).exp(), pl.DataFrame({"t": T})),
        (lambda t, a, k: decay(t.t, a, k), pl.DataFrame({"t": T})),
    ]:
        np.testing.assert_allclose(almton.fit(f, x, y[0]).x, wanted[0], rtol=1e-6)
        np.testing.assert_allclose(almton.curve_fit_many(f, x, y).x, wanted, rtol=1e-6)


# Masks.


def blurred(t, height, rate):
    return np.convolve([0.2, 0.5, 0.3], decay(t, height, rate))[: len(t)] + 0.1 * T


@pytest.mark.parametrize("f", [decay, blurred])
def test_every_kind_of_mask_drops_only_the_residuals(f):
    y = f(T, 5.0, 1.3) + np.random.default_rng(0).normal(0.0, 0.05, (3, T.size))
    mask = np.zeros(y.shape, bool)
    mask[0, 3] = mask[1, 5:7] = True
    wanted = [
        optimize.least_squares(lambda p, row=row, own=own: (f(T, *p) - row)[~own], START, xtol=1e-14).x
        for row, own in zip(y, mask, strict=True)
    ]
    spoilt = np.where(mask, 99.0, y)
    masked = np.ma.array(spoilt, mask=mask)
    cases = [
        {"ydata": masked},
        {"ydata": np.ma.masked_invalid(np.where(mask, np.nan, y)), "nan_policy": "raise"},
        {"ydata": list(masked)},
        {"ydata": Masked(spoilt * u.V, mask=mask)},
        {"ydata": da.ma.masked_equal(da.from_array(spoilt, chunks=(2, 5)), 99.0)},
        {"ydata": spoilt, "sigma": np.ma.array(1.0 - mask, mask=mask)},
    ]
    for case in cases:
        fits = almton.curve_fit_many(f, T, p0=START, **case)
        assert "by calls" not in repr(fits)
        np.testing.assert_allclose(fits.x, wanted, rtol=1e-6)
        row = {name: each if isinstance(each, str) else each[1] for name, each in case.items()}
        for options in ({}, {"derivatives": "traced"}):
            np.testing.assert_allclose(almton.fit(f, T, p0=START, **row, **options).x, wanted[1], rtol=1e-6)
    for x, sigma in [
        (np.ma.array(T, mask=mask[1]), None),
        (T, np.ma.array(np.eye(12), mask=np.diag(mask[1]))),
    ]:
        np.testing.assert_allclose(almton.fit(f, x, spoilt[1], START, sigma).x, wanted[1], rtol=1e-6)
        np.testing.assert_allclose(
            almton.curve_fit_many(f, x, spoilt[1:], START, sigma).x[0], wanted[1], rtol=1e-6
        )


def test_a_mask_with_jac():
    def jac(t, height, rate):
        return np.column_stack([np.exp(-rate * t), -t * decay(t, height, rate)])

    y = np.ma.array(curves(), mask=T[4] == T)
    fit = almton.fit(decay, T, y, START, sigma=1.0 + T, jac=jac)
    np.testing.assert_allclose(fit.x, almton.fit(decay, T, y, START, sigma=1.0 + T).x, rtol=1e-7)
    assert fit.jac.shape == (11, 2)


def test_one_rows_mask_does_not_excuse_another_rows_nan():
    y = np.ma.array(curves(3))
    y[0, 3] = np.nan
    y[2, 4] = np.ma.masked
    assert almton.curve_fit_many(decay, T, y, START).status.tolist() == [Status.ERROR, 0, 0]
    with pytest.raises(ValueError, match="NaN"):
        almton.fit(decay, T, np.ma.array(y[0], mask=T == 0.0))


def test_groups_of_a_model_that_mixes_points_are_not_padded():
    def f(t, height, rate):
        return height * np.exp(-rate * t) / np.exp(-rate * t).mean()

    times = [np.linspace(0.0, 4.0, count) for count in (5, 9, 7, 9)]
    fits = almton.curve_fit_many(f, times, [f(t, 5.0, 1.3) for t in times], START)
    np.testing.assert_allclose(fits.x, [[5.0, 1.3]] * 4, rtol=1e-9)
    assert "by calls" not in repr(fits)


def test_one_long_group_does_not_pad_the_others():
    lengths = np.array([200_000, *[6] * 2_000])
    t = np.concatenate([np.linspace(0.0, 4.0, each) for each in lengths])
    shapes = set()

    def f(t, height, rate):
        shapes.add(t.shape)
        return decay(t, height, rate)

    fits = almton.curve_fit_many(
        f, t, decay(t, 5.0, 1.3), START, by=np.repeat(np.arange(lengths.size), lengths)
    )
    assert fits.success.all()
    assert {(6,), (200_000,)} <= shapes


# Units.


@pytest.mark.parametrize("units", [u, UNITS])
def test_units_are_converted_to_that_of_ydata(units):
    y = curves(2)
    wanted = almton.curve_fit_many(decay, T, y, sigma=0.05, absolute_sigma=True)
    volts, sigma = y * units.V, np.full(T.size, 50.0) * units.mV

    def in_millivolts(t, height, rate):
        return 1e3 * decay(t, height, rate) * units.mV

    for f, values, errors in [
        (decay, volts, sigma),
        (in_millivolts, volts, 50.0 * units.mV),
        (decay, [volts[0], volts[1].to(units.mV)], 0.05),
        (decay, volts, np.eye(T.size) * sigma**2),
    ]:
        fits = almton.curve_fit_many(f, T, values, sigma=errors, absolute_sigma=True)
        np.testing.assert_allclose(fits.errors, wanted.errors, rtol=1e-5)
        fit = almton.fit(f, T, values[0], sigma=errors, absolute_sigma=True)
        np.testing.assert_allclose([fit.x, fit.errors], [wanted.x[0], wanted.errors[0]], rtol=1e-5)
    np.testing.assert_allclose(
        almton.least_squares(lambda p: decay(T, *p) * units.V - volts[0], START).x, wanted.x[0], rtol=1e-6
    )
    for call in (almton.fit, almton.curve_fit_many):
        for changes in [
            {"sigma": 1.0 * units.s},
            {"ydata": y[0], "sigma": sigma},
            {"ydata": y[0], "f": in_millivolts},
            {"p0": {"height": 5.0 * units.V}},
            {"p0": [5.0 * units.V, 1.0]},
        ]:
            with pytest.raises(ValueError, match="unit"):
                call(**{"f": decay, "xdata": T, "ydata": volts[0]} | changes)


def test_an_error_of_a_temperature_takes_no_offset_and_stated_units_must_agree():
    y = curves()
    fit = almton.fit(decay, T, UNITS.Quantity(y, "degC"), sigma=0.05 * UNITS.K, absolute_sigma=True)
    np.testing.assert_allclose(
        fit.errors, almton.fit(decay, T, y, sigma=0.05, absolute_sigma=True).errors, rtol=1e-6
    )
    volts = xr.DataArray(y, attrs={"units": "V"})
    with pytest.raises(ValueError, match="unit mV"):
        almton.fit(decay, T, volts, sigma=volts.assign_attrs(units="mV"))


# Images and complex numbers.


def spot(xy, height, x, y):
    return height * np.exp(-((xy[0] - x) ** 2 + (xy[1] - y) ** 2) / 4.0)


def test_stacks_of_images():
    grid, truth = tuple(np.mgrid[:7, :9].astype(float)), [50.0, 3.2, 4.4]
    images = np.array([spot(grid, *truth)] * 4)
    cube = xr.DataArray(images, {"row": np.arange(7.0), "column": np.arange(9.0)}, ["frame", "row", "column"])
    holed = np.where(np.arange(9) == 2, np.nan, images)
    for x, y, options in [
        (grid, images, {"axis": (-2, -1)}),
        (np.ogrid[:7, :9], images, {"axis": (1, 2)}),
        (np.reshape(grid, (2, -1)), images, {"axis": (1, 2)}),
        (grid, images.transpose(2, 0, 1), {"axis": (2, 0)}),
        ((cube.row, cube.column), cube.transpose("column", "frame", "row"), {}),
        (grid, np.ma.masked_invalid(holed), {"axis": (1, 2)}),
        (grid, holed, {"axis": (1, 2), "nan_policy": "omit"}),
    ]:
        fits = almton.curve_fit_many(spot, x, y, [40.0, 3.0, 4.0], **options)
        assert fits.note.startswith("Traced")
        np.testing.assert_allclose(fits.x, [truth] * 4, rtol=1e-9)
        assert fits[1].jac.shape[1] == 3
    np.testing.assert_allclose(
        almton.fit(spot, (cube.row, cube.column), cube[0].T, [40, 3, 4]).x, truth, rtol=1e-9
    )


@pytest.mark.parametrize("sigma", [None, 0.5, 1.0 + T, 0.1 + 0.3j, np.diag(1.0 + T)])
def test_both_parts_of_complex_data_are_fitted(sigma):
    def response(w, gain, time):
        return gain / (1.0 + 1j * w * time)

    def parts(w, gain, time):
        return np.r_[response(w, gain, time).real, response(w, gain, time).imag]

    y = response(T, 3.0, 0.7) + np.random.default_rng(0).normal(0.0, 0.05, (2, 24)).view(complex)
    each = (
        np.sqrt(sigma.diagonal())
        if np.ndim(sigma) == 2
        else np.broadcast_to(sigma or 1.0 if np.ndim(sigma) == 0 else sigma, 12)
    )
    both = np.r_[each.real, each.imag if each.imag.any() else each.real]
    x, covariance = optimize.curve_fit(
        parts, T, np.r_[y[0].real, y[0].imag], sigma=both, xtol=1e-13, ftol=1e-13
    )
    for fit in (
        almton.fit(response, T, y[0], sigma=sigma),
        almton.curve_fit_many(response, T, y, sigma=sigma)[0],
    ):
        np.testing.assert_allclose(fit.x, x, rtol=1e-6)
        np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-4)


# `minimize_many`.


def squares(p, row):
    return np.sum((row - p[0]) ** 2)


def test_minimize_many_takes_the_same_containers():
    values = np.random.default_rng(0).uniform(1.0, 2.0, (4, 3, 5))
    cube = xr.DataArray(values, {"a": [*"wxyz"]}, ["a", "b", "draw"])
    for data, axis in [
        (values, -1),
        (values.transpose(2, 0, 1), 0),
        (cube.transpose("a", "draw", "b").chunk(2), "draw"),
    ]:
        runs = almton.minimize_many(squares, [0.0], data, axis=axis, where=values[..., 0] > 1.2)
        np.testing.assert_allclose(runs.x[..., 0], np.where(values[..., 0] > 1.2, values.mean(-1), np.nan))
    assert runs.to_xarray()["x0"].sel(a="w").dims == ("b",)
    assert list(runs.to_pandas().columns) == ["x0", "success", "status", "fun"]
    weighted = almton.minimize_many(
        lambda p, row, shift: squares(p, row + shift),
        [0.0],
        (cube, cube[0, :, 0].drop_vars("a")),
        axis="draw",
    )
    np.testing.assert_allclose(weighted.x[..., 0], values.mean(-1) + values[0, :, 0])
    rows = values[:, 0]
    for data in (pd.DataFrame(rows).convert_dtypes(), pl.DataFrame(rows), rows * u.V):
        np.testing.assert_allclose(almton.minimize_many(squares, [0.0], data).x[:, 0], rows.mean(1))
    masked = np.ma.masked_greater(rows, 1.8)
    for fun in (squares, lambda p, row: squares(p, row.compressed())):
        np.testing.assert_allclose(almton.minimize_many(fun, [0.0], masked).x[:, 0], masked.mean(1))
    np.testing.assert_allclose(almton.minimize_many(squares, [0.0], [[1.0, 2.0], [3.0]]).x[:, 0], [1.5, 3.0])


@pytest.mark.parametrize("count", [2, 5])
def test_minimize_many_has_limits_and_starts_for_each_problem(count):
    data, low = np.random.default_rng(0).normal(size=(count, 2)), 0.3 * np.arange(count)
    runs = almton.minimize_many(
        lambda x, d: np.sum((x - d) ** 2), [5.0, low + 9.0], data, bounds=[(low, None), (low + 1.0, None)]
    )
    np.testing.assert_allclose(runs.x, np.maximum(data, np.c_[low, low + 1.0]))


def test_no_library_is_imported_that_the_caller_has_not():
    code = (
        "import sys, numpy as np, almton_core as a\n"
        "a.curve_fit_many(lambda t, k: k * t, [1, 2, 3, 4], [1, 2, 3, 5], by=['a', 'a', 'b', 'b'])\n"
        "a.fit(lambda t, k: k * t, [1, 2], np.ma.array([1, 2]), {'k': 2})\n"
        "assert not {'pandas', 'xarray', 'polars', 'dask', 'h5py', 'astropy', 'pint'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
