"""The figures printed in Cai, Zhu, Cartis and Zardini (arXiv:2603.09682), by our names for the methods.

They are shown beside ours and used for nothing else.
"""

# Successes, iterations and milliseconds, as median [Q1, Q3] over the successes.
LANDSCAPES_OVERALL = {
    "gd-0.01": ("2695/4500", "62 [57, 69]", "0.36 [0.31, 0.40]"),
    "newton-cg": ("4238/4500", "8 [7, 9]", "0.39 [0.31, 0.71]"),
    "uton": ("2494/4500", "3 [3, 4]", "53.75 [45.75, 65.67]"),
    "ar2-simple": ("4500/4500", "7 [5, 9]", "3.57 [2.46, 5.32]"),
    "ar3-simple": ("3435/4500", "14 [6, 21]", "39.45 [21.85, 92.24]"),
    "simple-s2": ("4496/4500", "6 [4, 11]", "94.16 [62.55, 172.10]"),
    "heuristic-s2": ("4496/4500", "4 [3, 4]", "92.75 [62.91, 170.35]"),
}
# Successes [median iterations] on Beale, Himmelblau, McCormick, Bohachevsky and Styblinski-Tang.
LANDSCAPES_BY_FUNCTION = {
    "gd-0.01": ("0/900", "895/900 [53]", "0/900", "900/900 [66]", "900/900 [62]"),
    "newton-cg": ("804/900 [11]", "900/900 [9]", "842/900 [7]", "852/900 [7]", "840/900 [7]"),
    "uton": ("123/900 [3]", "379/900 [3]", "900/900 [3]", "836/900 [3]", "256/900 [3]"),
    "ar2-simple": ("900/900 [9]", "900/900 [8]", "900/900 [5]", "900/900 [9]", "900/900 [7]"),
    "ar3-simple": ("645/900 [20]", "676/900 [9]", "726/900 [12]", "688/900 [18]", "700/900 [6]"),
    "simple-s2": ("900/900 [11]", "900/900 [5]", "900/900 [4]", "896/900 [5]", "900/900 [9]"),
    "heuristic-s2": ("900/900 [5]", "900/900 [4]", "900/900 [4]", "896/900 [4]", "900/900 [4]"),
}
# Targets, and the median iterations and milliseconds over all runs.
LR3 = {
    "simple": ("306/306", "13", "2409"),
    "simple-s2": ("306/306", "6", "833"),
    "ar3-interp": ("306/306", "3", "12.2"),
    "strong-newton": ("264/306", "5", "1.15"),
    "newton-cg": ("306/306", "6", "1.08"),
    "l-bfgs": ("250/306", "6", "0.945"),
}
# Median iterations [milliseconds] at (n, p) = (5, 4), (100, 4), (5, 5) and (100, 100).
LR3_SCALING = {
    "simple": ("13 [298]", "11 [42467]", "13 [304]", "41 [177235]"),
    "simple-s2": ("5 [118]", "5 [19530]", "5 [115]", "5 [23731]"),
}
# Targets, stationary runs (given for ALMTON only), other minima, and runs out of time.
ROSENBROCK = {
    "simple": ("82/204", "92/204", "10", "40"),
    "simple-s2": ("123/204", "137/204", "14", "12"),
    "ar3-interp": ("181/204", "", "23", "0"),
    "strong-newton": ("171/204", "", "15", "0"),
    "newton-cg": ("87/204", "", "1", "0"),
    "l-bfgs": ("1/204", "", "0", "0"),
}
# Targets at c = 1, 100 and 10,000.
ROSENBROCK_STIFFNESS = {
    "simple": ("35/48", "18/48", "4/48"),
    "simple-s2": ("45/48", "34/48", "10/48"),
    "ar3-interp": ("48/48", "40/48", "42/48"),
    "strong-newton": ("48/48", "36/48", "40/48"),
    "newton-cg": ("48/48", "16/48", "0/48"),
    "l-bfgs": ("0/48", "0/48", "0/48"),
}
# Targets at each n, for c = 100 without rotation.
ROSENBROCK_SIZES = {"simple-s2": ("9/12", "10/12", "10/12", "10/12", "6/12", "3/12", "2/12")}
# Whether the run from the fixed start succeeded, and its iterations.
HAIRPIN_FIXED = {
    "gd-0.01": ("no", "1000"),
    "gd-0.05": ("no", "1000"),
    "newton": ("no", ""),
    "safeguarded-newton": ("no", ""),
    "ar2-simple": ("yes", "19"),
    "ar3-simple": ("no", ""),
    "simple-s2": ("yes", "60"),
    "heuristic-s2": ("yes", "23"),
}
# Successes, iterations [IQR], capped iterations, milliseconds and oracle calls.
HAIRPIN_BASIN = {
    "gd-0.01": ("84/400", "639 [336.5]", "1001", "26.8", "646"),
    "gd-0.05": ("246/400", "256 [317.2]", "545", "13.8", "263"),
    "newton": ("175/400", "517 [513]", "1001", "59.9", "1039"),
    "safeguarded-newton": ("1/400", "7 [0]", "1001", "1.68", "44"),
    "ar2-simple": ("400/400", "15 [13]", "15", "8.35", "43"),
    "ar3-simple": ("240/400", "29 [26]", "63.5", "276", "59"),
    "simple-s2": ("333/400", "29 [28]", "33.5", "275", "47"),
    "heuristic-s2": ("333/400", "13 [10]", "15", "292", "47"),
}
