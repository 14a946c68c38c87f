/**
 * The standard normal's log CDF, by element. Below -20 it goes on as the parabola that it tends to, so
 * that it keeps a gradient there.
 */
vector log_normal_below(vector z) {
  vector[rows(z)] near = fmax(z, -20);
  return log(erfc(-near / sqrt2()) / 2) - (square(z) - square(near)) / 2;
}

/**
 * The log likelihood of normal readings, up to a constant.
 *
 * @param side  For each of the last readings, which are only limits: 1 if it lies above, -1 if below
 */
real censored_normal(vector level, vector mu, real sigma, vector side) {
  int exact = rows(level) - rows(side);
  return normal_lpdf(head(level, exact) | head(mu, exact), sigma)
         + sum(log_normal_below(side .* tail(mu - level, rows(side)) / sigma));
}
