"""The method for sums of squares: Gauss-Newton steps, then Newton's in the fit's own axes."""
