/**
 * A rising curve through the origin whose slope is linear between knots and
 * constant after the last. With positive slopes this is a second-order I-spline
 * with positive coefficients (Ramsay 1988), continued as a straight line.
 *
 * @param x      Where to evaluate it; not negative
 * @param knots  At least two, increasing from 0
 * @param slope  The curve's slope at each knot
 */
vector monotone_spline(vector x, vector knots, vector slope) {
  int K = rows(knots);
  vector[K - 1] curvature = (slope[2 : K] - slope[1 : K - 1]) ./ (knots[2 : K] - knots[1 : K - 1]);
  vector[K] bend = append_row(curvature, 0) - append_row(0, curvature);

  // The curve is slope[1] x + sum_k bend[k] max(d_k, 0)^2 / 2, with d_k = x - knots[k].
  // max(d, 0)^2 = (d^2 + d |d|) / 2, whose gradient costs a third of fmax's. The bends
  // sum to zero, so the d^2 terms collapse to a straight line.
  vector[rows(x)] curve = (slope[1] - dot_product(bend, knots) / 2) * x
                          + dot_product(bend, square(knots)) / 4;
  for (k in 1 : K) {
    vector[rows(x)] d = x - knots[k];
    curve += (bend[k] / 4) * (d .* abs(d));
  }
  return curve;
}
