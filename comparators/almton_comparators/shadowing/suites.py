"""The libraries, and the parts of their own tests that call SciPy's minimizers."""

from typing import NamedTuple

REQUIREMENTS = (
    "pytest==9.2.0", "hypothesis==6.177.1", "flaky==3.8.1", "matplotlib==3.11.2", "pandas==2.3.3",
    "statsmodels==0.15.0", "scikit-learn==1.9.1", "lmfit==1.3.4", "emcee==3.1.6", "choix==0.4.1",
    "pwlf==2.7.0", "xarray==2026.9.0", "pytz==2026.6", "powerlaw==2.0.0", "lifelines==0.30.3",
    "impedance==1.7.1", "gstools==1.7.0", "mpmath==1.3.0",
)  # fmt: skip


class Suite(NamedTuple):
    """At most `per_test` and `per_site` calls are repeated, so that no loop in one test outweighs the rest.

    `folder` is under `site` (the installed packages) or `sources` (the unpacked source distributions).
    `files` is empty for a library that ships no usable tests. Its documented usage is then in `examples.py`.
    """

    library: str
    per_test: int
    per_site: int
    folder: str
    files: str
    keywords: str = ""


SUITES = (
    Suite(
        "statsmodels", 1, 8, "site/statsmodels/discrete/tests", "test_count_model.py test_conditional.py",
        "TestZeroInflatedNegativeBinomialP and (test_null or test_params) or TestZeroInflatedModel_ "
        "or test_logit_ or test_poisson_",
    ),
    Suite(
        "statsmodels", 1, 8, "site/statsmodels/tsa/arima/estimators/tests",
        "test_innovations.py test_statespace.py",
    ),
    Suite(
        "statsmodels", 1, 10, "site/statsmodels/tsa/holtwinters/tests", "test_holtwinters.py",
        "TestHoltWinters or alt_minimizers",
    ),
    Suite(
        "sklearn", 1, 6, "site/sklearn",
        "gaussian_process/tests/test_gpr.py gaussian_process/tests/test_gpc.py",
        "lml_improving or anisotropic or y_normalization",
    ),
    Suite(
        "sklearn", 1, 8, "site/sklearn",
        "linear_model/tests/test_huber.py neighbors/tests/test_nca.py tests/test_calibration.py",
        "test_huber or simple_example or toy_example or n_components or singleton or test_sigmoid "
        "or calibration_multiclass or temperature_scaling",
    ),
    Suite(
        "sklearn", 1, 3, "site/sklearn", "neural_network/tests/test_mlp.py",
        "lbfgs_classification_maxfun or test_multioutput_regression or test_predict_proba_multilabel",
    ),
    Suite(
        "lmfit", 2, 20, "sources/lmfit-1.3.4",
        "tests/test_least_squares.py tests/test_nose.py tests/test_covariance_matrix.py "
        "tests/test_bounded_jacobian.py",
        "not emcee and not differential",
    ),
    Suite("lifelines", 2, 8, "", "", "lifelines"),
    Suite("gstools", 2, 12, "sources/gstools-1.7.0/tests", "test_covmodel.py test_normalizer.py", "fit"),
    Suite("gstools", 1, 8, "", "", "gstools"),
    Suite("impedance", 3, 10, "", "", "impedance"),
    Suite("choix", 2, 16, "sources/choix-0.4.1/tests", "test_opt.py"),
    Suite(
        "pwlf", 1, 6, "sources/pwlf-2.7.0/tests", "tests.py",
        "all_stats or custom or test_fit or guess or diff_evo or float32 or heteroscedastic or multi_start",
    ),
    Suite("powerlaw", 3, 12, "sources/powerlaw-2.0.0/testing", "test_powerlaw.py test_lognormal.py"),
    Suite("xarray", 3, 12, "site/xarray/tests", "test_dataarray.py", "curvefit"),
)  # fmt: skip
