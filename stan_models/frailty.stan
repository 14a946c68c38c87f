/**
 * Semi-parametric frailty model (Bhuyan and Sengupta 2016). For unit i at time t:
 *
 *   level        = initial_level + offset[i] + spline(frailty[i] * t) + W_i(t) + normal(0, sigma)
 *   log frailty  ~ normal(mean_log_frailty, sd_log_frailty)
 *   rate         = exp(mean_log_frailty) * the spline's average slope up to its last knot
 *   offset       ~ normal(0, sd_offset), or 0
 *   W_i          = sd_residual * Brownian motion on a bent clock that ends at 1, or 0
 *   log slope[k] ~ normal(log slope[k - 1], roughness), at the spline's knots
 *
 * Under stress, t is a power of equivalent time on the stress clock.
 *
 * The data arrive scaled: times end at 1, and levels rise from about 0 over a range of 1.
 */
functions {
  #include functions/pooled_groups.stan
  #include functions/spread_prior.stan
  #include functions/monotone_spline.stan
  #include functions/pooling.stan
  #include functions/random_offset.stan
  #include functions/brownian_filter.stan
  #include functions/soft_positive.stan
  #include functions/stress_clock.stan
}
data {
  int<lower=1> N;                                  // readings, sorted by unit
  int<lower=2> n_units;
  array[N] int<lower=1, upper=n_units> unit;       // of each reading
  array[n_units + 1] int<lower=1> first;           // each unit's first row, then N + 1
  vector<lower=0>[N] time;                         // the unit's age
  vector[N] level;                                 // the transformed reading
  int<lower=2> n_knots;
  vector<lower=0>[n_knots] knots;                  // on the baseline's clock, from 0

  int<lower=0> n_steps;                            // the most readings of a unit; 0 without W
  array[n_units * n_steps] int<lower=1, upper=N> reading;   // see brownian_filter.stan
  matrix[n_units, n_steps] ticks;
  real bend;                                       // of W's clock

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
  real<lower=0> time_power;                        // `time` is this power of the clock

  int<lower=0, upper=1> free_start;                // 0: every path starts at exactly 0
  int<lower=0, upper=1> has_offset;                // 1: units differ in level too
  int<lower=0, upper=1> use_likelihood;            // 0: draw from the prior
  real<lower=0> min_sigma;                         // keeps noise-free data proper

  vector[2] prior_initial_level;                   // normal: mean, sd
  vector[3] prior_sigma;                           // see spread_prior.stan
  vector[3] prior_sd_log_frailty;                  // see spread_prior.stan
  vector[3] prior_sd_offset;                       // see spread_prior.stan
  vector[3] prior_sd_residual;                     // see spread_prior.stan
  vector<lower=0>[2] prior_rate;                   // lognormal: median, sd of the log
  vector<lower=0>[2] prior_roughness;              // lognormal

  // From a least-squares pilot fit. These choose the sampler's coordinates (see
  // pooling.stan) and have no effect on the posterior.
  matrix[n_knots, n_knots] slope_axes;             // columns: independent moves of the log slopes
  int<lower=0, upper=1> shear;                     // 1 frees the rate from the shape, for a prior
  vector<lower=0>[n_knots] slope_weight;
  vector[n_knots] slope_pull;
  real<lower=0> rate_width;                        // about the prior sd of the mean log slope
  vector<lower=0>[n_units] frailty_weight;
  vector[n_units] frailty_pull;
  matrix[n_units, n_knots] coupling;               // how the log slopes change frailty_pull

  // Stretching the baseline and every frailty together changes no path. The constraint
  // anchor_share' * log frailty = anchor fixes that scale, through well-measured units.
  vector<lower=0>[n_units] anchor_share;           // sums to 1
  real anchor;

  vector<lower=0>[1 + has_offset + (n_steps > 0)] knee;   // see soft_positive.stan
}
transformed data {
  vector[n_units] counts = unit_sums(rep_vector(1, N), first);
  array[N] int place;                              // of each reading in the filter's matrices
  array[N] int error_place;
  vector[N] follows;                               // 0 for a unit's first reading, and else 1
  for (i in 1 : N) {
    place[i] = (i - first[unit[i]]) * n_units + unit[i];
    error_place[i] = place[i] + n_units * n_steps;
    follows[i] = i > first[unit[i]];
  }
  vector[n_knots] widths = append_row(knots[2 : n_knots] - knots[1 : n_knots - 1], 0);
  vector[n_knots] slope_share = (widths + append_row(0, head(widths, n_knots - 1))) / (2 * knots[n_knots]);
  // Each axis's prior precision is axis_steps / roughness^2 + axis_rate.
  vector[n_knots] axis_steps;
  vector[n_knots] axis_rate;
  for (k in 1 : n_knots) {
    axis_steps[k] = dot_self(slope_axes[2 : n_knots, k] - slope_axes[1 : n_knots - 1, k]);
    axis_rate[k] = square(mean(slope_axes[ : , k]) / rate_width);
  }
}
parameters {
  vector[n_knots] slope_raw;                       // both about standard normal
  vector[n_units] frailty_raw;
  real<lower=0> roughness;                         // typical change of log slope per knot
  real<lower=0> sd_log_frailty;                    // spread of speeds between units
  vector[1 + has_offset + (n_steps > 0)] free_scale;
  vector[n_stress] shift_raw;                      // about standard normal
}
transformed parameters {
  vector[n_stress] shift = shift_scale .* shift_raw;   // of beta from the pilot's
  vector[n_units] haste = zeros_vector(n_units);   // what the shift adds to its log acceleration
  if (n_stress) {
    haste = unit_stress * shift;
  }
  vector[1 + has_offset + (n_steps > 0)] scales = soft_positive(free_scale, knee);
  real sigma = min_sigma + scales[1];              // measurement noise
  vector[has_offset] sd_offset = segment(append_row(scales, 0), 2, has_offset);   // between units
  vector[n_steps > 0] sd_residual = tail(scales, n_steps > 0);   // of W at time 1
  vector[n_knots] log_slope;
  vector[n_units] log_frailty;
  real log_jacobian;                               // of the map from the raw coordinates
  real log_likelihood = 0;
  real log_average;                                // of the slope
  vector[2] start = free_start * prior_initial_level;       // mean and sd given the rest
  matrix[has_offset * n_units, 2] level_sums = rep_matrix(0, has_offset * n_units, 2);
  {
    real noise = sqrt(square(sigma) + square(sum(sd_residual)) / max(n_steps, 1));
    vector[n_knots] slope_sd = inv_sqrt(slope_weight / square(noise)
                                        + axis_steps / square(roughness) + axis_rate);
    log_slope = slope_axes * (pooled_mean(slope_pull, slope_sd, noise) + slope_sd .* slope_raw);
    log_average = log(dot_product(slope_share, exp(log_slope)));
    if (shear) {
      real excess = log_average - mean(log_slope);
      log_slope -= excess;
      log_average -= excess;
    }

    vector[n_units] frailty_sd = pooled_sd(frailty_weight, noise, sd_log_frailty);
    vector[n_units] free = pooled_mean(frailty_pull - coupling * log_slope, frailty_sd, noise)
                           + pooled_mean(haste, frailty_sd, sd_log_frailty)
                           + frailty_sd .* frailty_raw;
    // The data fix frailty and haste together, so their sum is what is sampled.
    log_frailty = free - dot_product(anchor_share, free) + anchor - haste;

    // The constraint discards one direction of frailty_raw, which is made standard normal.
    vector[n_units] spare = anchor_share .* frailty_sd;
    log_jacobian = sum(log(slope_sd)) + sum(log(frailty_sd))
                   + normal_lpdf(dot_product(spare, frailty_raw) | 0, sqrt(dot_self(spare)));
  }
  if (use_likelihood) {
    vector[n_units] speed = exp(log_frailty + haste);
    vector[N] age = time;
    if (n_legs) {
      age = time .* exp(time_power * log_stretches(leg, leg_stress, first_leg, shift)[time_leg]);
    }
    vector[N] rest = level - monotone_spline(speed[unit] .* age, knots, exp(log_slope));
    matrix[n_units, 2] sums;                       // see random_offset.stan
    if (n_steps > 0) {
      vector[N] changes = rest - follows .* append_row(0, head(rest, N - 1));
      matrix[n_units, n_steps] gone = ticks;
      if (n_stress) {
        vector[N] bent = bent_clock(exp(haste)[unit] .* age, bend);
        gone = ceil(ticks / 2) .* to_matrix(
            (bent - follows .* append_row(0, head(bent, N - 1)))[reading], n_units, n_steps);
      }
      vector[2 * n_units * n_steps] filtered = to_vector(brownian_filter(
          to_matrix(changes[reading], n_units, n_steps), square(sd_residual[1] / sigma) * gone));
      vector[N] kept = filtered[place];
      vector[N] error = filtered[error_place];
      // What a constant level would add to each error: the product of its unit's earlier `kept`.
      vector[N + 1] running = append_row(0, cumulative_sum(log(kept)));
      vector[N] surprise = exp(head(running, N) - running[first][unit]);
      sums = append_col(unit_sums(kept .* surprise .* error, first),
                        unit_sums(kept .* square(surprise), first));
      log_likelihood = (running[N + 1] - dot_product(kept, square(error)) / square(sigma)) / 2
                       - N * log(sigma);
    } else {
      sums = append_col(unit_sums(rest, first), counts);
      log_likelihood = -dot_self(rest) / (2 * square(sigma)) - N * log(sigma);
    }
    if (free_start) {
      // Sampling the initial level would bend the posterior: it trades off against the
      // first slopes wherever the readings start late.
      start = shared_level(sums[ : , 1], sums[ : , 2], sigma, sum(sd_offset), prior_initial_level);
      log_likelihood += normal_lpdf(start[1] | prior_initial_level[1], prior_initial_level[2])
          + log(start[2]) + start[1] * sum(sums[ : , 1] - start[1] * sums[ : , 2] / 2) / square(sigma);
    }
    if (has_offset) {
      level_sums = sums;
      log_likelihood += offset_correction(sums[ : , 1] - start[1] * sums[ : , 2], sums[ : , 2],
                                          sigma, sd_offset[1]);
    }
  }
}
model {
  target += log_likelihood + log_jacobian + soft_log_slope(free_scale);
  target += normal_lpdf(log_slope[2 : n_knots] | log_slope[1 : n_knots - 1], roughness);
  // Integrating out mean_log_frailty leaves a term for the units' mean, and n_units - 1 for the rest.
  target += normal_lpdf(mean(log_frailty) + log_average | log(prior_rate[1]),
                        sqrt(square(prior_rate[2]) + square(sd_log_frailty) / n_units));
  target += normal_lpdf(log_frailty | mean(log_frailty), sd_log_frailty) + log(sd_log_frailty);
  target += normal_lpdf(pilot_beta + shift | prior_beta[ : , 1], prior_beta[ : , 2]);
  target += pooled_groups(pilot_beta + shift, n_pooled, sd_group_floor);
  roughness ~ lognormal(log(prior_roughness[1]), prior_roughness[2]);
  target += spread_prior([sd_log_frailty]', prior_sd_log_frailty);
  target += spread_prior([sigma]', prior_sigma);
  target += spread_prior(sd_offset, prior_sd_offset);
  target += spread_prior(sd_residual, prior_sd_residual);
}
generated quantities {
  real prior_share = 1 / (1 + n_units * square(prior_rate[2] / sd_log_frailty));
  real mean_log_frailty = normal_rng(
      prior_share * (log(prior_rate[1]) - log_average) + (1 - prior_share) * mean(log_frailty),
      sqrt(prior_share) * prior_rate[2]);
  real rate = exp(mean_log_frailty + log_average);
  real initial_level = free_start ? normal_rng(start[1], start[2]) : 0;
  vector[has_offset * n_units] unit_offset;
  for (i in 1 : has_offset * n_units) {
    unit_offset[i] = offset_rng(level_sums[i, 1] - initial_level * level_sums[i, 2],
                                level_sums[i, 2], sigma, sd_offset[1]);
  }
}
