/**
 * A Kalman filter for Brownian motion plus white noise, run on all units side by side.
 *
 * Row i of each matrix is unit i, and column j its j-th reading; `seen` is 0 past its last.
 *
 * @param ticks  The motion's variance since the reading before, over sd_residual^2
 * @return       For each unit: the sum and the count of independent readings that would say as
 *               much about a constant level (see random_offset.stan), and the log density
 */
matrix brownian_filter(matrix rest, matrix seen, matrix ticks, real sigma, real sd_residual) {
  int n = rows(rest);
  vector[n] variance = zeros_vector(n);            // of the motion, given the readings so far
  vector[n] expected = zeros_vector(n);
  vector[n] surprise = ones_vector(n);             // what a constant level would add to the error
  vector[n] sums = zeros_vector(n);
  vector[n] counts = zeros_vector(n);
  vector[n] misfit = zeros_vector(n);
  for (j in 1 : cols(rest)) {
    vector[n] total = variance + square(sd_residual) * ticks[ : , j] + square(sigma);
    vector[n] kept = square(sigma) ./ total;
    vector[n] error = rest[ : , j] - expected;
    vector[n] weight = seen[ : , j] .* kept .* surprise;
    sums += weight .* error;
    counts += weight .* surprise;
    misfit += seen[ : , j] .* (square(error) ./ total + log(total));
    expected = rest[ : , j] - kept .* error;
    surprise = kept .* surprise;
    variance = square(sigma) * (1 - kept);
  }
  return append_col(append_col(sums, counts), -misfit / 2);
}
