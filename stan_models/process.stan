/**
 * Degradation as a process with independent increments. Over a stretch d of the clock t^power,
 * the level of unit i changes by a random amount with
 *
 *   mean      rate[i] d                        log(rate[i]) ~ normal(log(rate), sd_log_rate)
 *   variance  sigma^2 (rate[i] / rate)^p d     p = 0: Wiener, 2: gamma, 3: inverse Gaussian
 *
 * So units share the Wiener's diffusion, the gamma's shape, or the inverse Gaussian's lambda.
 * In the last two a change of 0 is one below the gauge's resolution. It arrives joined to the next
 * change that shows, and stands alone only at the end of a record.
 *
 * Unless every path starts at exactly 0, a unit's first reading is normal, with the mean and
 * variance of a start ~ normal(initial_level, sd_initial) plus the change since.
 *
 * Large data take the shortcuts of functions/process_shortcuts.stan: a unit's increments may arrive
 * as their sum, and the units' rates may be integrated out.
 *
 * Under stress, t is equivalent time on the stress clock.
 *
 * The data arrive scaled: times end at 1, and levels rise from about 0 over a range of 1.
 */
functions {
  #include functions/pooled_groups.stan
  #include functions/spread_prior.stan
  #include functions/pooling.stan
  #include functions/stress_clock.stan
  #include functions/process_shortcuts.stan

  /**
   * The log probability that standard gammas are all at most x. Far in the lower tail gamma_lcdf
   * loses its gradient, so there the CDF's series is summed, with a geometric remainder.
   */
  real gamma_below(vector shape, vector x) {
    real total = 0;
    for (n in 1 : rows(x)) {
      real first = shape[n] * log(x[n]) - x[n] - lgamma(shape[n] + 1);
      if (x[n] < shape[n] && first < -8) {
        vector[50] ratio = x[n] ./ (shape[n] + linspaced_vector(50, 1, 50));
        vector[50] term = exp(cumulative_sum(log(ratio)));
        total += first + log1p(sum(term) + term[50] * ratio[50] / (1 - ratio[50]));
      } else {
        total += gamma_lcdf(x[n] | shape[n], 1);
      }
    }
    return total;
  }

  /**
   * The log probability that inverse Gaussian changes are all at most x. The CDF is
   * Phi(a) + exp(-a^2 / 2) m(b), with m(b) = exp(b^2 / 2) Phi(-b). Past 25 that would overflow,
   * and goes as 1 / (b + 1 / b).
   */
  real inverse_gaussian_below(real x, vector mu, vector lambda) {
    vector[rows(mu)] a = sqrt(lambda / x) .* (x ./ mu - 1);
    vector[rows(mu)] b = sqrt(lambda / x) .* (x ./ mu + 1);
    vector[rows(mu)] c = fmin(b, 25);
    vector[rows(mu)] twice_m
        = exp(square(c) / 2) .* erfc(c / sqrt2()) .* (c + inv(c)) ./ (b + inv(b));
    return sum(log((erfc(-a / sqrt2()) + exp(-square(a) / 2) .* twice_m) / 2 + 1e-300));
  }
}
data {
  int<lower=0, upper=3> p;                         // the process, by its variance's power
  int<lower=1> n_units;
  int<lower=0> n_moved;                            // increments, of which these come first
  int<lower=n_moved> N;                            // and the rest are below the resolution
  array[N] int<lower=1, upper=n_units> unit;
  vector<lower=0>[N] since;                        // the times of an increment's two readings
  vector<lower=0>[N] time;
  vector[n_moved] change;
  real<lower=0> resolution;
  int<lower=0, upper=n_units> n_first;             // first readings: none if the start is exact
  vector<lower=0>[n_first] first_time;
  vector[n_first] first_level;

  int<lower=0, upper=1> random_rate;
  int<lower=0, upper=1> has_power;
  int<lower=0, upper=1> use_likelihood;            // 0: draw from the prior
  real<lower=0> min_sigma;                         // keeps noise-free data proper
  vector[2] prior_rate;                            // lognormal: median, sd of the log
  vector[2] prior_sigma;                           // lognormal
  vector[2] prior_power;                           // lognormal
  vector[3] prior_sd_log_rate;                     // see spread_prior.stan
  vector[2] prior_initial_level;                   // normal
  vector[3] prior_sd_initial;                      // see spread_prior.stan

  // The stress clock; see stress_clock.stan.
  int<lower=0> n_stress;
  matrix[n_stress, 2] prior_beta;                  // normal: mean, sd
  int<lower=0, upper=n_stress> n_pooled;           // see pooled_groups.stan
  real<lower=0> sd_group_floor;
  vector[n_stress] pilot_beta;
  vector<lower=0>[n_stress] shift_scale;           // only sets the sampler's coordinates
  matrix[n_units, n_stress] unit_stress;
  int<lower=0> n_legs;                             // 0 unless some unit's stress changed
  vector<lower=0>[n_legs] leg;
  matrix[n_legs, n_stress] leg_stress;
  array[n_legs] int<lower=1> first_leg;
  array[n_legs > 0 ? N : 0] int<lower=1> time_leg; // of each time, among the stretches
  array[n_legs > 0 ? N : 0] int<lower=1> since_leg;
  array[n_legs > 0 ? n_first : 0] int<lower=1> start_leg;

  // Each unit's whole change, and between which times.
  vector[n_units] total;
  vector<lower=0>[n_units] begin;
  vector<lower=0>[n_units] end;
  vector<lower=0, upper=1>[n_units] is_watched;    // 0 for a unit with no increment

  // The shortcuts; see process_shortcuts.stan.
  int<lower=0> n_summed;                           // increments that sums hide; 0 if there are none
  real scatter;
  int<lower=0> n_stretches;
  vector<lower=0>[n_stretches] stretches;
  vector[n_stretches] stretch_counts;
  int<lower=0> n_nodes;                            // 0 unless the rates are integrated out
  matrix[n_nodes, 2] rule;
}
transformed data {
  int free_start = n_first > 0;
  int n_rates = random_rate && !n_nodes ? n_units : 0;   // that are sampled
  vector[n_units] rise = fmax(total, 0);
  vector[N] log_since = log(since + 1e-300);
  vector[N] log_time = log(time);
  vector[n_first] log_first = log(first_time + 1e-300);
  vector[n_units] log_begin = log(begin + 1e-300);
  vector[n_units] log_end = log(end);
}
parameters {
  real log_rate;                                   // of the median unit
  real log_dispersion;                             // log(sigma) - p log(rate) / 2
  vector[has_power] log_power;
  vector<lower=0>[random_rate] sd_log_rate;
  vector[n_rates] raw;                             // about standard normal
  vector[free_start] start_raw;
  vector<lower=min_sigma>[free_start] sd_initial;
  vector[n_stress] shift_raw;                      // about standard normal
}
transformed parameters {
  vector[n_stress] shift = shift_scale .* shift_raw;   // of beta from the pilot's
  vector[n_units] haste = zeros_vector(n_units);   // what the shift adds to its log acceleration
  if (n_stress) {
    haste = unit_stress * shift;
  }
  real rate = exp(log_rate);
  real sigma = min_sigma + exp(log_dispersion + p * log_rate / 2);
  real power = exp(sum(log_power));
  vector[n_units] log_speed = zeros_vector(n_units);   // log(rate[i] / rate), or a guess at it
  real log_jacobian = 0;
  vector[free_start] initial_level;
  vector[n_first] elapsed;                         // on the clock, at the first readings
  if (random_rate) {
    // Alone, a unit's log speed would be about `own`, with a variance of sigma^2 / weight.
    vector[n_units] clock = exp(power * (log_end + haste)) - exp(power * (log_begin + haste));
    vector[n_units] own = log((rise + 1e-10) ./ clock) - log_rate;
    vector[n_units] weight = use_likelihood * square(rise) ./ clock .* exp(-p * own);
    if (p > 0) {                                   // a slow unit is not thereby a precise one
      weight = fmin(weight, use_likelihood * square(rate) * clock * 3);
    }
    vector[n_units] spread = pooled_sd(weight, sigma, sd_log_rate[1]);
    log_speed = pooled_mean(weight .* own, spread, sigma);
    if (n_rates) {
      log_speed += spread .* raw;
      log_jacobian += sum(log(spread));
    }
  }
  if (free_start) {
    // Given the rest the initial level is normal, so it is standardised exactly.
    vector[n_units] log_age = log_first + haste;
    if (n_legs) {
      log_age += log_stretches(leg, leg_stress, first_leg, shift)[start_leg];
    }
    elapsed = exp(power * log_age);
    vector[n_units] weight = use_likelihood
        ./ (square(sd_initial[1]) + square(sigma) * exp(p * log_speed) .* elapsed);
    real precision = sum(weight) + inv_square(prior_initial_level[2]);
    initial_level = (dot_product(weight, first_level - rate * exp(log_speed) .* elapsed)
                     + prior_initial_level[1] / square(prior_initial_level[2])) / precision
                    + start_raw / sqrt(precision);
    log_jacobian -= log(precision) / 2;
  }
}
model {
  target += log_jacobian;
  log_rate ~ normal(log(prior_rate[1]), prior_rate[2]);
  target += normal_lpdf(log_dispersion + p * log_rate / 2 | log(prior_sigma[1]), prior_sigma[2]);
  log_power ~ normal(log(prior_power[1]), prior_power[2]);
  target += spread_prior(sd_log_rate, prior_sd_log_rate);
  target += normal_lpdf(pilot_beta + shift | prior_beta[ : , 1], prior_beta[ : , 2]);
  target += pooled_groups(pilot_beta + shift, n_pooled, sd_group_floor);
  target += spread_prior(sd_initial, prior_sd_initial);
  target += normal_lpdf(initial_level | prior_initial_level[1], prior_initial_level[2]);
  if (n_rates) {
    target += normal_lpdf(log_speed | 0, sd_log_rate[1]);
  }

  if (use_likelihood) {
    vector[n_units] sampled = n_nodes ? zeros_vector(n_units) : log_speed;
    vector[n_units] unit_rate = rate * exp(sampled);
    vector[n_units] unit_variance = square(sigma) * exp(p * sampled);
    vector[N] clock = time - since;
    if (n_legs) {
      vector[n_legs + 1] stretch = log_stretches(leg, leg_stress, first_leg, shift);
      clock = exp(power * (log_time + stretch[time_leg]))
              - exp(power * (log_since + stretch[since_leg]));
    } else if (has_power) {
      clock = exp(power * log_time) - exp(power * log_since);
    }
    if (n_stress) {
      clock = clock .* exp(power * haste)[unit];
    }
    vector[N] mu = unit_rate[unit] .* clock;
    vector[N] variance = unit_variance[unit] .* clock;
    int still = N - n_moved;
    if (p == 0) {
      change ~ normal(mu, sqrt(variance));
    } else if (p == 2) {
      vector[N] beta = mu ./ variance;
      change ~ gamma(head(mu .* beta, n_moved), head(beta, n_moved));
      if (still) {
        target += gamma_below(tail(mu .* beta, still), resolution * tail(beta, still));
      }
    } else {
      vector[N] lambda = mu .* square(mu) ./ variance;
      target += sum(log(head(lambda, n_moved))) / 2 - dot_product(head(lambda, n_moved),
          square(change ./ head(mu, n_moved) - 1) ./ change) / 2;
      if (still) {
        target += inverse_gaussian_below(resolution, tail(mu, still), tail(lambda, still));
      }
    }
    if (n_summed) {
      target += given_sums(p, sigma / rate ^ (p / 2.0), scatter, n_summed, stretches, stretch_counts);
    }
    if (n_nodes) {
      target += integrate_speeds(p, rate, sigma, sd_log_rate[1], log_speed, total,
                                 is_watched .* (exp(power * log_end) - exp(power * log_begin)),
                                 first_level - sum(initial_level), elapsed, sum(sd_initial), rule);
    } else if (free_start) {
      first_level ~ normal(initial_level[1] + unit_rate .* elapsed,
                           sqrt(square(sd_initial[1]) + unit_variance .* elapsed));
    }
  }
}
