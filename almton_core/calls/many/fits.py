"""`curve_fit_many`: one model fitted to many sets of data."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from almton_core.batch.driver import Batch, kept_after_interrupt, progress_bar, reading
from almton_core.batch.functions import CurveFunction, Sample
from almton_core.batch.problems import Problems, sample_of
from almton_core.batch.workers import worker_count
from almton_core.batch_results import BatchFitResult
from almton_core.calls.curves import curve_jacobian
from almton_core.calls.fit_arguments import fit_options
from almton_core.calls.many.fit_chunks import ChunkOfFits, Curves
from almton_core.calls.many.fit_job import FitJob, start_of
from almton_core.calls.many.options import check_plugins
from almton_core.calls.parameters import Naming, Signature, read_parameters
from almton_core.data.curve import Points, check_nan_policy
from almton_core.data.curves import CurvesData, read_curves, rows_of
from almton_core.data.grid import Grid
from almton_core.data.groups import Groups
from almton_core.data.xdata import WRONG_FORM, Flaws, refuse_dates


def curve_fit_many(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = None,
    fixed: Any = None,
    axis: Any = None,
    where: Any = None,
    by: Any = None,
    nan_policy: str | None = None,
    shared_xdata: bool = True,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
    **options: Any,
) -> BatchFitResult:
    """Fit `f(xdata, *parameters)` to each curve of `ydata`, far faster than a loop of `curve_fit`.

    Parameters
    ----------
    f
        The model for one problem, as for `fit`.
    xdata
        What f takes, shared by all problems. With `shared_xdata=False`, an array with a part for each.
    ydata
        An array with the points along its last axis, a list of rows of any lengths, or a long column. An
        array of Dask, HDF5 or Zarr, or a memory map, is read in chunks.
    p0, bounds, fixed
        As for `fit`. Each number may instead be a map, with an entry for each problem. p0 and each side of
        `bounds` may also be an array with a row for each problem.
    sigma
        As for `fit`, and shared; or with the shape of `ydata`. One of shape (m, m) is a shared covariance,
        unless that is the shape of `ydata`.
    axis
        Where the points are: an axis, a dimension's name, or a tuple of them.
    where
        A mask of the problems to fit. The others end as SKIPPED.
    by
        A column of keys, or several. xdata and ydata are then long columns, with a problem for each group.
    nan_policy
        By default a problem with NaN gets status ERROR. "omit" drops those points, and "raise" raises an
        error.
    workers, executor, progress
        As for `multistart`, but `workers` are threads if the model runs as a program.
    **options
        Those of `curve_fit`, such as `loss`, `f_scale` and `maxiter`.

    Returns
    -------
    BatchFitResult
        Arrays `x`, `errors`, `covariance`, `cost`, `success` and `status`, and one fit for each index. A fit
        that fails raises nothing. After Ctrl-C, the KeyboardInterrupt carries the result as `.result`.
    """
    if not callable(f):
        raise TypeError(f"f must be a function f(xdata, *parameters), not {f!r:.60}.")
    check_nan_policy(nan_policy)
    count = worker_count(workers)
    jac = curve_jacobian(options.pop("jac", None), options)
    options = fit_options(options, "curve_fit_many")
    if "strategy" in options or "backend" in options:
        check_plugins(options)
    data = read_curves(xdata, ydata, sigma, axis, by, is_shared=shared_xdata)
    layout, signature = data.layout, Signature.of(f)
    none = np.empty(0)
    problems = Problems(layout, none, none, none, *rows_of(data), layout.wanted(where))
    curves = _curves(
        f, jac, data, Naming(signature, signature.names), p0 if callable(p0) else None, nan_policy
    )
    with reading(problems, executor):
        if curves.guess is not None:
            p0 = None if signature.shows_count else _placeholder(curves, problems)
        parameters = read_parameters(signature, p0, bounds, fixed, layout)
        problems = problems._replace(start=parameters.start, lower=parameters.lower, upper=parameters.upper)
        model = replace(curves.model, shape=(len(parameters.naming.names),))
        curves, sample = _tried(curves._replace(model=model, naming=parameters.naming), problems, data)
        job = FitJob(curves, sample, options, is_absolute=bool(absolute_sigma))
        if isinstance(layout, Groups) and not job.takes_padding:
            layout.without_padding()
        batch = Batch(job, problems)
        labels = {"names": curves.naming.names, "fixed": curves.naming.fixed, **job.labels}

        def collected() -> BatchFitResult:
            result = BatchFitResult(batch.table, layout.shape, labels, batch.note, layout.labels)
            result._from_model = lambda row, x: job.details(problems.read(np.array([row])), x)
            return result

        with kept_after_interrupt(collected), progress_bar(problems.wanted_count, progress, "fit") as advance:
            batch.run(count, executor, advance)
    return collected()


def _curves(f: Any, jac: Any, data: CurvesData, naming: Naming, guess: Any, nan_policy: str | None) -> Curves:
    layout, flaws, whitening = data.layout, Flaws(masked=data.unweighted), None
    if isinstance(layout, Grid) and data.shared is not None:
        flaws = flaws.beside(data.shared.flaws(layout.points))
    if data.covariance is not None and data.unweighted is None:
        whitening = Points(
            None, np.zeros(len(data.covariance), complex if data.is_complex else float), data.covariance
        ).weights()
    model = CurveFunction(
        f,
        (len(naming.names),),
        () if data.shared is None else (data.shared.plain,),
        form=data.form,
        columns=data.columns,
        whole_shape=layout.whole_shape if isinstance(layout, Grid) else (),
        is_complex=data.is_complex,
    )
    return Curves(model, jac, naming, guess, nan_policy, flaws, data.covariance, whitening)


@np.errstate(all="ignore")
def _placeholder(curves: Curves, problems: Problems) -> Any:
    """A start of the kind that the guess gives, where only that shows how many parameters there are."""
    assert curves.guess is not None
    errors = []
    for chunk in problems.samples():
        for _, xdata, y in ChunkOfFits(curves, chunk).for_guess():
            try:
                answer = curves.guess(xdata, y)
            except Exception as error:
                errors.append(error)
            else:
                return None if isinstance(answer, dict) else [1.0] * np.size(answer)
    if errors:
        raise errors[0]
    return None


@np.errstate(all="ignore")
def _tried(curves: Curves, problems: Problems, data: CurvesData) -> tuple[Curves, Sample]:
    """A sample of the problems, and the curves with shared xdata in a form that the model takes."""

    def sample(own: Curves) -> Sample:
        return sample_of(problems.samples(), own.model, None if own.guess is None else partial(start_of, own))

    try:
        return curves, sample(curves)
    except WRONG_FORM as error:
        if data.shared is None:
            raise
        refuse_dates(data.shared.given, error)
        if data.shared.given is data.shared.plain:
            raise
        first = error
    curves = curves._replace(model=replace(curves.model, args=(data.shared.given,)))
    try:
        return curves, sample(curves)
    except WRONG_FORM:
        raise first from None
