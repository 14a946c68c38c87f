/**
 * Shortcuts for a process with many increments, or with many units. As in process.stan, a change
 * over a stretch d has mean rate exp(u) d and variance sigma^2 exp(p u) d, for a log speed u.
 */

/**
 * The log density of increments given their sums, which is free of the units' speeds.
 *
 * @param scatter    Their sum of squares about equal shares; for p = 2, sum(d log(change / sum))
 * @param stretches  For p = 2: the distinct lengths, of increments and of sums
 * @param counts     How many increments have each, less how many sums do
 */
real given_sums(int p, real dispersion, real scatter, real freedom, vector stretches,
                vector counts) {
  if (p == 2) {
    return scatter / square(dispersion) - dot_product(counts, lgamma(stretches / square(dispersion)));
  }
  return -freedom * log(dispersion) - scatter / (2 * square(dispersion));
}

/** What log speeds u add to the log density of changes that sum to `total`, and not `expected`. */
vector speed_gain(int p, vector u, vector speed, vector total, vector expected) {
  if (p == 0) {
    return (speed - 1) .* (total - expected .* (speed + 1) / 2);
  }
  vector[rows(u)] lag = 1 - inv(speed);
  return p == 2 ? total .* lag - expected .* u : lag .* (total .* (1 - lag / 2) - expected);
}

/**
 * Integrate each unit's u ~ normal(0, sd) out, by Gauss-Hermite quadrature about its mode.
 *
 * It returns the gain over u = 0 for the increments, and the whole log density of first readings.
 *
 * @param guess      Of the modes, from which Fisher scoring starts
 * @param clock      Over which each unit's increments were watched
 * @param excess     Of each first reading over initial_level, after `elapsed`; empty if there are none
 * @param rule       Nodes, and log weights for a function that is not divided by the normal density
 */
real integrate_speeds(int p, real rate, real sigma, real sd, vector guess, vector total, vector clock,
                      vector excess, vector elapsed, real sd_initial, matrix rule) {
  int n = rows(total);
  vector[n] mode = guess;
  vector[n] information;
  for (iteration in 1 : 4) {
    vector[n] own = rate * exp(mode);
    vector[n] variance = square(sigma) * exp(p * mode);
    vector[n] pull = (total - own .* clock) ./ variance;
    vector[n] weight = clock ./ variance;
    if (rows(excess)) {
      vector[n] share = elapsed ./ (square(sd_initial) + variance .* elapsed);
      pull += (excess - own .* elapsed) .* share;
      weight += elapsed .* share;
    }
    information = square(own) .* weight + inv_square(sd);
    vector[n] move = (own .* pull - mode / square(sd)) ./ information;
    mode += move .* inv_sqrt(1 + square(move));    // at most 1
  }
  vector[n] width = inv_sqrt(information);
  vector[n] middle;                                // the log integrand at the first node, which is 0
  vector[n] mass = zeros_vector(n);
  for (k in 1 : rows(rule)) {
    vector[n] u = mode + rule[k, 1] * width;
    vector[n] speed = exp(u);
    vector[n] height = speed_gain(p, u, speed, total, rate * clock) * (rate / square(sigma))
                       - square(u / sd) / 2;
    if (rows(excess)) {
      vector[n] variance = square(sd_initial) + square(sigma) * elapsed .* (p ? exp(p * u) : ones_vector(n));
      height -= (square(excess - rate * speed .* elapsed) ./ variance + log(variance)) / 2;
    }
    if (k == 1) {
      middle = height;
    }
    mass += exp(fmin(height - middle, 500) + rule[k, 2]);
  }
  return sum(middle + log(mass .* width / sd));
}
