"""Ceres' TinySolver as a peer: each model is written out in C++, and compiled for this processor.

It gets fixed sizes and its own automatic differentiation. It computes no covariance and tests no answer.
"""

import ctypes
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from almton_comparators.problems.batches import Model
from almton_core import Array

PREFIXES = "/usr/include", "/usr/local/include", "/opt/homebrew/include"
FLAGS = "-std=c++17", "-O3", "-march=native", "-DNDEBUG", "-w", "-shared", "-fPIC"
# It stops once a step lowers the cost by less than one of these shares of it, from the loosest on.
TOLERANCES = 1e-1, 1e-2, 1e-3, 1e-4, 1e-6
SOURCE = """
#include <ceres/tiny_solver.h>
#include <ceres/tiny_solver_autodiff_function.h>

struct Misfit {{
  const double *x, *y;
  template <typename T> bool operator()(const T* p, T* r) const {{
    using std::cos, std::exp, std::pow;
    for (int i = 0; i < {points}; ++i) r[i] = {formula} - y[i];
    return true;
  }}
  template <typename T> static T square(const T& a) {{ return a * a; }}
}};

extern "C" void fit(long count, const double* x, const double* y, double* answers, double least_fall) {{
  using Function = ceres::TinySolverAutoDiffFunction<Misfit, {points}, {n}>;
  Misfit misfit{{x, y}};
  Function function(misfit);
  ceres::TinySolver<Function> solver;
  solver.options.function_tolerance = least_fall;
  solver.options.max_num_iterations = 100;
  for (long row = 0; row < count; ++row, misfit.y += {points}) {{
    Eigen::Map<Eigen::Matrix<double, {n}, 1>> answer(answers + row * {n});
    Eigen::Matrix<double, {n}, 1> p = answer;
    solver.Solve(function, &p);
    answer = p;
  }}
}}
"""


class _Formula:
    """C++ text that grows under Python's operators. The class also stands in for the array library."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __neg__(self) -> "_Formula":
        return _Formula(f"(-{self.text})")

    def __pow__(self, power: Any) -> "_Formula":
        return _Formula(f"square({self.text})" if power == 2 else f"pow({self.text}, {_text(power)})")

    def exp(self) -> "_Formula":
        return _Formula(f"exp({self.text})")

    def cos(self) -> "_Formula":
        return _Formula(f"cos({self.text})")


def _text(operand: Any) -> str:
    return operand.text if isinstance(operand, _Formula) else repr(float(operand))


def _operator(symbol: str, *, is_reflected: bool) -> Callable[[Any, Any], _Formula]:
    def method(own: Any, other: Any) -> _Formula:
        left, right = (other, own) if is_reflected else (own, other)
        return _Formula(f"({_text(left)} {symbol} {_text(right)})")

    return method


for _name, _symbol in {"add": "+", "sub": "-", "mul": "*", "truediv": "/"}.items():
    setattr(_Formula, f"__{_name}__", _operator(_symbol, is_reflected=False))
    setattr(_Formula, f"__r{_name}__", _operator(_symbol, is_reflected=True))


def _headers() -> Path | None:
    return next((Path(each) for each in PREFIXES if Path(each, "ceres/tiny_solver.h").is_file()), None)


def _compiler() -> str | None:
    return shutil.which(os.environ.get("CXX", "c++"))


def is_installed() -> bool:
    return _headers() is not None and _compiler() is not None


def _compiled(model: Model) -> Any:
    points, n, headers = model.x.shape[-1], len(model.start), _headers()
    variables = [_Formula(f"x[{k * points} + i]") for k in range(model.x.size // points)]
    x = variables if model.x.ndim > 1 else variables[0]
    formula = model.f(_Formula, x, *(_Formula(f"p[{j}]") for j in range(n))).text
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(folder, "fit.cc"), Path(folder, "fit.so")
        source.write_text(SOURCE.format(points=points, n=n, formula=formula), encoding="utf-8")
        includes = f"-I{headers}", f"-I{headers}/eigen3"
        subprocess.run([str(_compiler()), *FLAGS, *includes, source, "-o", library], check=True)
        return ctypes.CDLL(str(library)).fit


def fits(model: Model, y: Array, cost: float) -> list[Callable[[], Array]]:
    """One call for each tolerance. Its own is absolute, so it is told the typical `cost` at an answer."""
    fit, x = _compiled(model), np.ascontiguousarray(model.x, float)

    def call(tolerance: float) -> Array:
        answers = np.tile(np.array(model.start, float), (len(y), 1))
        arrays = (ctypes.c_void_p(each.ctypes.data) for each in (x, y, answers))
        fit(ctypes.c_long(len(y)), *arrays, ctypes.c_double(tolerance * cost))
        return answers

    return [partial(call, each) for each in TOLERANCES]
