class Residuals:
    n: int
    count: int
    width: int
    stride: int
    has_jacobian: bool
    has_curvature: bool
    is_counts: bool
