/**
 * A positive scale that is linear in its coordinate well above `knee`, and logarithmic below.
 *
 * Where the data only bound a scale from above, its log has a long flat tail beside a steep wall,
 * and no one step size suits both. On this coordinate the wall is a normal's flank. Any knee
 * gives the same posterior; a good one is about the scale's posterior sd.
 */
vector soft_positive(vector free, vector knee) {
  return knee .* log1p_exp(free);
}

/** Its log Jacobian, up to a constant. */
real soft_log_slope(vector free) {
  return sum(log_inv_logit(free));
}
