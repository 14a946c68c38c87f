/**
 * A monotone B-spline from 0 at u = 0, continued as a straight line past u = 1.
 *
 * It arrives in the truncated power basis, which needs no branches: `weights` holds the
 * multiples of u .. u^degree, then of each (u - knot)_+^degree, and last the slope at 1.
 */
vector power_spline(vector u, vector knots, int degree, vector weights) {
  vector[rows(u)] inside = fmin(u, 1);
  vector[rows(u)] curve = weights[rows(weights)] * (u - inside);
  vector[rows(u)] power = inside;
  for (d in 1 : degree) {
    curve += weights[d] * power;
    power = power .* inside;
  }
  for (k in 1 : rows(knots)) {
    curve += weights[degree + k] * pow(fmax(inside - knots[k], 0), degree);
  }
  return curve;
}
