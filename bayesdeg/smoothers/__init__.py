"""The smoothing behind FPCA: the mean, the covariance and its components."""
