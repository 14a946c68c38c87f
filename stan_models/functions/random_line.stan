/**
 * Whiten data in which each unit has a random intercept and slope, and white noise.
 *
 * A unit's readings are rotated so that its line touches only two of them. Those are its rows
 * of `first` and `second`, in which the line is [[a, b], [0, c]] * (intercept, slope), with
 * (a, b, c) its row of `line`. The rest are noise alone, and are pooled in `within`.
 */

/** Each unit's Cholesky factor [[l1, 0], [l2, l3]] of the covariance of its two rows. */
matrix line_factors(matrix line, real sd_intercept, real sd_slope, real correlation, real sigma) {
  int n = rows(line);
  // The line as two independent standard normals: one moves the slope, one only the intercept.
  vector[n] first_both = line[ : , 1] * (sd_intercept * correlation) + line[ : , 2] * sd_slope;
  vector[n] second_both = line[ : , 3] * sd_slope;
  vector[n] own = square(line[ : , 1] * sd_intercept) * (1 - square(correlation)) + square(sigma);
  vector[n] total = own + square(first_both);
  vector[n] l1 = sqrt(total);
  vector[n] l3 = sqrt(square(sigma) + square(second_both) .* own ./ total);
  return append_col(append_col(l1, first_both .* second_both ./ l1), l3);
}

matrix whiten_lines(matrix within, matrix first, matrix second, matrix factors, real sigma) {
  matrix[rows(first), cols(first)] top = diag_pre_multiply(inv(factors[ : , 1]), first);
  matrix[rows(first), cols(first)] rest = second - diag_pre_multiply(factors[ : , 2], top);
  return append_row(append_row(top, diag_pre_multiply(inv(factors[ : , 3]), rest)), within / sigma);
}
