/**
 * A Kalman filter for Brownian motion plus white noise, run on all units side by side.
 *
 * Row i of each matrix is unit i, and column j its j-th reading. Past its last, any value will do.
 *
 * @param changes  Of the residuals since the reading before, or from 0
 * @param ticks    The motion's variance since then, over sigma^2
 * @return         Two matrices side by side: sigma^2 over the variance of each reading given those
 *                 before it, and the error of predicting it from them
 */
matrix brownian_filter(matrix changes, matrix ticks) {
  int n = rows(changes);
  int steps = cols(changes);
  matrix[n, steps] variance = ticks + 2;           // of a change, over sigma^2
  matrix[n, 2 * steps] filtered;
  vector[n] kept = ones_vector(n);                 // the share of an error that the next one keeps
  vector[n] error = zeros_vector(n);
  for (j in 1 : steps) {
    error = changes[ : , j] + kept .* error;
    kept = inv(variance[ : , j] - kept);
    filtered[ : , j] = kept;
    filtered[ : , steps + j] = error;
  }
  return filtered;
}

/** The motion's clock: expm1(bend t) / expm1(bend) up to time 1, and a straight line from there. */
vector bent_clock(vector time, real bend) {
  vector[rows(time)] inside = fmin(time, 1);
  real b = bend + 1e-9;
  return (expm1(b * inside) + (time - inside) * (b * fmax(exp(b), expm1(b) / b))) / expm1(b);
}
