/**
 * A monotone B-spline from 0 at u = 0, continued as a straight line past u = 1.
 *
 * It arrives in the truncated power basis, which needs no branches: `weights` holds the
 * multiples of u .. u^degree, then of each (u - knot)_+^degree, and last the slope at 1.
 */
vector power_spline(vector u, vector knots, int degree, vector weights) {
  vector[rows(u)] inside = (u + 1 - abs(u - 1)) / 2;  // the lesser of u and 1, quicker than fmin
  vector[rows(u)] curve = weights[rows(weights)] * (u - inside);
  vector[rows(u)] power = inside;
  for (d in 1 : degree) {
    curve += weights[d] * power;
    power = power .* inside;
  }
  for (k in 1 : rows(knots)) {
    vector[rows(u)] past = inside - knots[k];
    vector[rows(u)] term = past + abs(past);
    for (d in 2 : degree) {
      term = term .* past;
    }
    curve += (weights[degree + k] / 2) * term;
  }
  return curve;
}
