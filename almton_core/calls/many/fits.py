"""`curve_fit_many`: one model fitted to many sets of data."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from almton_core.arrays import Array
from almton_core.batch.driver import Batch, kept_after_interrupt, progress_bar, reading
from almton_core.batch.functions import CurveFunction, Sample
from almton_core.batch.problems import Problems, sample_of
from almton_core.batch.workers import worker_count
from almton_core.batch_results import BatchFitResult, Table
from almton_core.calls.curves import curve_jacobian
from almton_core.calls.fit_arguments import fit_options, is_of_counts
from almton_core.calls.many.curve_job import start_of
from almton_core.calls.many.fit_chunks import ChunkOfFits, Curves
from almton_core.calls.many.fit_job import FitJob
from almton_core.calls.many.fitted import FittedCurves
from almton_core.calls.many.options import check_plugins
from almton_core.calls.many.shared_fits import SharedBatch, with_shared_values
from almton_core.calls.parameters import Naming, Signature, read_parameters
from almton_core.data.curve import Points, check_counts, check_nan_policy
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
    noise: str = "normal",
    shared: Any = None,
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
    noise
        As for `fit`.
    shared
        The names of the parameters that have one value for the whole batch.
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
    is_counts = is_of_counts(noise, sigma, options)
    data = read_curves(xdata, ydata, sigma, axis, by, is_shared=shared_xdata)
    layout, signature = data.layout, Signature.of(f)
    none = np.empty(0)
    problems = Problems(layout, none, none, none, *rows_of(data), layout.wanted(where))
    naming = Naming(signature, signature.names)
    curves = _curves(f, jac, data, naming, p0 if callable(p0) else None, nan_policy, is_counts=is_counts)
    with reading(problems, executor):
        if curves.guess is not None:
            p0 = None if signature.shows_count else _placeholder(curves, problems)
        parameters = read_parameters(signature, p0, bounds, fixed, layout)
        problems = problems._replace(start=parameters.start, lower=parameters.lower, upper=parameters.upper)
        naming = parameters.naming.sharing(shared)
        curves = curves._replace(model=replace(curves.model, shape=(len(naming.names),)), naming=naming)
        if naming.shared is not None:
            problems = with_shared_values(problems, naming, _guessed_starts(curves, problems))
        job = FitJob(*_tried(curves, problems, data), options, is_absolute=bool(absolute_sigma))
        if isinstance(layout, Groups) and not job.takes_padding:
            layout.without_padding()
        return _run(job, problems, data, count, executor, progress)


def _run(
    job: FitJob, problems: Problems, data: CurvesData, workers: int | None, executor: Any, progress: bool
) -> BatchFitResult:
    batch, naming, is_absolute = Batch(job, problems), job.curves.naming, job.settings.is_absolute
    sharing = None if naming.shared is None else SharedBatch(problems, naming, is_absolute=is_absolute)

    def collected(table: Table, remark: str = "") -> BatchFitResult:
        labels = {"names": naming.names, "fixed": naming.fixed, "is_absolute": is_absolute, **job.labels}
        result = BatchFitResult(table, data.layout.shape, labels, batch.note + remark, data.layout.labels)
        result._model = FittedCurves(job, problems, data, table, None if executor else workers, sharing)
        return result

    with (
        kept_after_interrupt(
            lambda: collected(batch.table if sharing is None else sharing.unfinished(batch))
        ),
        # How many passes a shared fit takes is not known.
        progress_bar(problems.wanted_count if sharing is None else None, progress, "fit") as advance,
    ):
        if sharing is None:
            batch.run(workers, executor, advance)
            return collected(batch.table)
        with batch.on_workers(workers, executor) as pool:
            return collected(*sharing.run(lambda own: batch.run_again(own, pool, advance)))


def _curves(
    f: Any, jac: Any, data: CurvesData, naming: Naming, guess: Any, nan_policy: str | None, *, is_counts: bool
) -> Curves:
    if is_counts and data.is_complex:
        check_counts(np.zeros(0, complex))
    layout, flaws, whitening = data.layout, Flaws(masked=data.unweighted), None
    if isinstance(layout, Grid) and data.shared is not None:
        flaws = flaws.beside(data.shared.flaws(layout.points))
    if data.covariance is not None and data.unweighted is None:
        y = np.zeros(len(data.covariance), complex if data.is_complex else float)
        whitening = Points(None, y, data.covariance).weights()
    model = CurveFunction(
        f,
        (len(naming.names),),
        () if data.shared is None else (data.shared.plain,),
        form=data.form,
        columns=data.columns,
        whole_shape=layout.whole_shape if isinstance(layout, Grid) else (),
        is_complex=data.is_complex,
    )
    return Curves(model, jac, naming, guess, nan_policy, flaws, data.covariance, whitening, is_counts)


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
def _guessed_starts(curves: Curves, problems: Problems) -> Array | None:
    """Those of a sample of the problems, if there is a guess."""
    for chunk in problems.samples() if curves.guess is not None else ():
        fits = ChunkOfFits(curves._replace(naming=curves.naming._replace(shared=None)), chunk)
        fits.guess_starts()
        if (rows := fits.sound_rows()).size:
            return fits.chunk.start[rows]
    return None


@np.errstate(all="ignore")
def _tried(curves: Curves, problems: Problems, data: CurvesData) -> tuple[Curves, Sample]:
    """A sample of the problems, and the curves with shared xdata in a form that the model takes."""

    def sample(own: Curves) -> Sample:
        looks_at_data = own.guess is not None or own.is_counts
        return sample_of(problems.samples(), own.model, partial(start_of, own) if looks_at_data else None)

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
