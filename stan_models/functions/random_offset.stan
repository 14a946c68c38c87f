/**
 * Residuals that share a level, and an offset within each unit:
 *
 *   residual = shared + offset[unit] + normal(0, sigma),   offset ~ normal(0, sd_offset)
 *
 * Both are normal given the rest, so they are integrated out and drawn afterwards.
 * `sums` and `counts` are the sum and the number of each unit's residuals.
 */

/** Sum over each unit, for values sorted by unit. Unit i starts at row first[i]. */
vector unit_sums(vector values, array[] int first) {
  int n = size(first) - 1;  // the final entry is one past the last row
  vector[n + 1] before = append_row(0, cumulative_sum(values))[first];
  return before[2 : n + 1] - before[1 : n];
}

/** Mean and sd of the shared level given the residuals, under a normal prior (mean, sd). */
vector shared_level(vector sums, vector counts, real sigma, real sd_offset, vector prior) {
  vector[rows(sums)] weight = inv(square(sigma) + counts * square(sd_offset));
  real precision = dot_product(weight, counts) + inv_square(prior[2]);
  return [(dot_product(weight, sums) + prior[1] / square(prior[2])) / precision,
          inv_sqrt(precision)]';
}

/** What the offsets add to the log density of independent residuals about the shared level. */
real offset_correction(vector sums, vector counts, real sigma, real sd_offset) {
  real ratio = square(sd_offset / sigma);
  return 0.5 * sum(ratio * square(sums / sigma) ./ (1 + ratio * counts) - log1p(ratio * counts));
}

/** One unit's offset, given the sum and number of its residuals about the shared level. */
real offset_rng(real total, real count, real sigma, real sd_offset) {
  real spread = inv_sqrt(count / square(sigma) + inv_square(sd_offset));
  return normal_rng(total * square(spread / sigma), spread);
}
