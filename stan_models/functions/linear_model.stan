/**
 * Coefficients that enter linearly and have normal priors, integrated out.
 *
 * `whitened` is [design, response] with rows scaled to independent standard normal errors.
 * `prior` has a row (mean, sd) for each column of the design.
 */

/** Upper-left block: Cholesky factor of the precision. Last row: the whitened mean, the misfit. */
matrix linear_factor(matrix whitened, matrix prior) {
  matrix[rows(prior), rows(prior) + 1] prior_rows
      = append_col(diag_matrix(inv(prior[ : , 2])), prior[ : , 1] ./ prior[ : , 2]);
  // The extra 1 keeps a perfect fit positive definite, and only shifts the log density.
  vector[cols(whitened)] extra = append_row(rep_vector(0, rows(prior)), 1);
  return cholesky_decompose(add_diag(crossprod(whitened) + crossprod(prior_rows), extra));
}

/** The log density of the whitened response, up to a constant. */
real linear_marginal(matrix root) {
  int n = rows(root) - 1;
  vector[n + 1] pivots = diagonal(root);
  return -sum(log(pivots[1 : n])) - square(pivots[n + 1]) / 2;
}

/** Draw the coefficients. */
vector linear_rng(matrix root) {
  int n = rows(root) - 1;
  row_vector[n] noise = to_row_vector(normal_rng(rep_vector(0, n), 1));
  return mdivide_right_tri_low(root[n + 1, 1 : n] + noise, root[1 : n, 1 : n])';
}
