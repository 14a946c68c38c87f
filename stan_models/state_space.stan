/**
 * One shape of any form, on a clock whose speed differs between units and wanders within each.
 *
 *   reading = base + shape(clock) + noise
 *   d base  = sd_level_steps dW1
 *   d clock = du + sd_clock_steps dW2,   du = exp(log_speed) dt
 *   d log_speed = sd_speed_steps dW3
 *
 * The W are Brownian motions in u. A unit starts at clock 0, with a base and a log speed that are
 * jointly normal. The noise and the steps may grow or shrink along the clock. The shape's
 * slope is straight between knots, the last of which is at clock 1. Under stress, t is equivalent
 * time; see functions/stress_clock.stan.
 *
 * An extended Kalman filter integrates the three states out, for all units side by side. So the
 * likelihood is approximate. bayesdeg/models/state_space/filter.py is the same filter.
 */
functions {
  #include functions/pooled_groups.stan
}
data {
  int<lower=1> n_units;
  int<lower=1> steps;                              // the most readings of one unit
  int<lower=1> n_blocks;                           // of units with about as many, filtered together
  array[n_blocks + 1] int<lower=1> block_start;
  array[n_blocks] int<lower=1, upper=steps> block_steps;
  array[steps] vector<lower=0>[n_units] gap;       // time since the reading before
  array[steps] vector[n_units] level;
  array[steps] vector<lower=0, upper=1>[n_units] is_read;   // 0 past a unit's last reading
  array[steps] vector<lower=0, upper=1>[n_units] noise_share;  // 1/m for the mean of m readings
  array[steps] int<lower=1> passes;                // early steps are linearised again
  real<lower=0> scatter;                           // sd of the readings within such means
  real<lower=0> scatter_weight;                    // its degrees of freedom
  int<lower=3> K;
  vector[K] knots;
  matrix[K, K] slope_precision;                    // of the smoothness prior on steepness
  real<lower=0> stretch;                           // prior sd of mean_log_speed
  real<lower=0> flat;                              // slopes well above this are on a log scale
  real<lower=2> tails;                             // degrees of freedom of a prediction's error
  real<lower=0> patience;                          // squared errors well above this are doubted
  real<lower=0> first_surprise;                    // further patience with a first reading
  real<lower=0> min_sigma;
  int<lower=0, upper=1> free_start;                // 0 if every unit starts at exactly 0
  int<lower=0, upper=1> use_likelihood;
  vector[2] prior_initial_level;                   // mean and sd
  vector[2] prior_noise_growth;
  vector[2] prior_step_growth;
  vector[2] prior_wander_growth;
  vector[2] prior_sd_initial;                      // median and sd of the log
  vector[2] prior_sd_log_speed;
  vector[2] prior_sigma;
  vector[2] prior_sd_level_steps;
  vector[2] prior_sd_clock_steps;
  vector[2] prior_sd_speed_steps;
  int<lower=0> n_stress;
  matrix[n_stress, 2] prior_beta;                  // mean and sd
  int<lower=0, upper=n_stress> n_pooled;           // see pooled_groups.stan
  real<lower=0> sd_group_floor;
  vector[n_stress] pilot_beta;                     // on whose clock the gaps are
  vector<lower=0>[n_stress] shift_scale;           // only sets the sampler's coordinates
  matrix[n_stress ? steps * n_units : 0, n_stress] gap_stress;   // by step, and then by unit
}
transformed data {
  matrix[n_units, K] knot_table = rep_matrix(knots', n_units);
  vector[K - 1] widths = tail(knots, K - 1) - head(knots, K - 1);
}
parameters {
  array[free_start] real initial_level;
  array[free_start] real<lower=0> sd_initial;
  array[free_start] real<lower=-1, upper=1> correlation;  // of the start with the log speed
  real mean_log_speed;                             // lets the shape stretch without changing form
  real<lower=0> sd_log_speed;
  real<lower=0> sigma;                             // noise, at clock 1/2
  real<lower=0> sd_level_steps;                    // all three at clock 1/2
  real<lower=0> sd_clock_steps;
  real<lower=0> sd_speed_steps;
  real noise_growth;                               // of log sigma, from clock 0 to 1
  real step_growth;                                // of log sd_level_steps and sd_clock_steps
  real wander_growth;                              // of log sd_speed_steps
  vector[K] steepness;
  vector[n_stress] shift_raw;                      // about standard normal
}
transformed parameters {
  vector[n_stress] shift = shift_scale .* shift_raw;   // of beta from the pilot's
  vector[K] slope = flat * sinh(steepness);
}
model {
  target += normal_lpdf(initial_level | prior_initial_level[1], prior_initial_level[2]);
  target += lognormal_lpdf(sd_initial | log(prior_sd_initial[1]), prior_sd_initial[2]);
  for (one in correlation) {
    target += 1.5 * log1m(square(one));
  }
  target += normal_lpdf(mean_log_speed | 0, stretch);
  target += lognormal_lpdf(sd_log_speed | log(prior_sd_log_speed[1]), prior_sd_log_speed[2]);
  target += lognormal_lpdf(sigma | log(prior_sigma[1]), prior_sigma[2]);
  target += lognormal_lpdf(sd_level_steps | log(prior_sd_level_steps[1]), prior_sd_level_steps[2]);
  target += lognormal_lpdf(sd_clock_steps | log(prior_sd_clock_steps[1]), prior_sd_clock_steps[2]);
  target += lognormal_lpdf(sd_speed_steps | log(prior_sd_speed_steps[1]), prior_sd_speed_steps[2]);
  target += normal_lpdf(noise_growth | prior_noise_growth[1], prior_noise_growth[2]);
  target += normal_lpdf(step_growth | prior_step_growth[1], prior_step_growth[2]);
  target += normal_lpdf(wander_growth | prior_wander_growth[1], prior_wander_growth[2]);
  target += normal_lpdf(pilot_beta + shift | prior_beta[ : , 1], prior_beta[ : , 2]);
  target += pooled_groups(pilot_beta + shift, n_pooled, sd_group_floor);
  vector[K] excess = steepness - asinh(1 / flat);  // over a straight line through the data
  target += -dot_product(excess, slope_precision * excess) / 2;

  if (use_likelihood) {
    vector[K - 1] curvature = (tail(slope, K - 1) - head(slope, K - 1)) ./ widths;
    vector[K] turn = append_row(curvature, 0) - append_row(0, curvature);
    for (block in 1 : n_blocks) {
      int from = block_start[block];
      int to = block_start[block + 1] - 1;
      int n = to - from + 1;
      // The states' means, and their covariances: b is the base, c the clock, s the log speed.
      vector[n] b = rep_vector(sum(initial_level), n);
      vector[n] c = zeros_vector(n);
      vector[n] s = rep_vector(mean_log_speed, n);
      vector[n] bb = rep_vector(square(sum(sd_initial)), n);
      vector[n] bs = rep_vector(sum(correlation) * sum(sd_initial) * sd_log_speed, n);
      vector[n] ss = rep_vector(square(sd_log_speed), n);
      vector[n] bc = zeros_vector(n);
      vector[n] cc = zeros_vector(n);
      vector[n] cs = zeros_vector(n);
      vector[n] surprise = rep_vector(first_surprise, n);
      for (j in 1 : block_steps[block]) {
        vector[n] stage = 2 * fmin(fmax(c, 0), 1) - 1;
        vector[n] noise = square(sigma) * noise_share[j, from : to] .* exp(noise_growth * stage);
        vector[n] jitter = exp(step_growth * stage);
        vector[n] wander = square(sd_speed_steps) * exp(wander_growth * stage);
        vector[n] dt = gap[j, from : to];
        if (n_stress) {
          dt = gap[j, from : to] .* exp(gap_stress[(j - 1) * n_units + from : (j - 1) * n_units + to] * shift);
        }
        vector[n] s_at = s;                    // where the step is linearised
        vector[n] c_at = c + dt .* exp(s);
        for (pass in 1 : passes[j]) {
          vector[n] du = dt .* exp(s_at);
          vector[n] step = wander .* du;
          vector[n] c1 = c + du .* (1 + s - s_at);
          vector[n] bb1 = bb + square(sd_level_steps) * jitter .* du;
          vector[n] bc1 = bc + du .* bs;
          vector[n] cs1 = cs + du .* (ss + step / 2);
          vector[n] cc1 = cc + du .* (cs + cs1 + square(sd_clock_steps) * jitter - du .* step / 6);
          matrix[n, K] past = fmax(rep_matrix(c_at, K) - knot_table[1 : n], 0);
          vector[n] rise = slope[1] * c_at + square(past) * (turn / 2);
          vector[n] h = slope[1] + past * turn;
          // Each state's covariance with the reading.
          vector[n] by = bb1 + h .* bc1;
          vector[n] cy = bc1 + h .* cc1;
          vector[n] sy = bs + h .* cs1;
          vector[n] variance = by + h .* cy + noise + square(min_sigma);
          vector[n] error = level[j, from : to] - b - rise - h .* (c1 - c_at);
          vector[n] squared = square(error) ./ variance;
          // A lone surprise is all but ignored, and a second in a row is believed.
          vector[n] weight = is_read[j, from : to] ./ variance
                                   .* inv_sqrt(1 + square(squared ./ (patience + surprise)));
          vector[n] pull = weight .* error;
          s_at += asinh(s + sy .* pull - s_at);
          c_at = c1 + cy .* pull;
          if (pass == passes[j]) {
            target += -dot_product(is_read[j, from : to],
                                   log(variance) + (tails + 1) * log1p(squared / (tails - 2))) / 2;
            b += by .* pull;
            c = c_at;
            s = s_at;
            bb = bb1 - weight .* square(by);
            bc = bc1 - weight .* by .* cy;
            bs -= weight .* by .* sy;
            cc = cc1 - weight .* square(cy);
            cs = cs1 - weight .* cy .* sy;
            ss += step - weight .* square(sy);
            surprise = squared;
          }
        }
      }
    }
    target += -scatter_weight * (log(sigma) + square(scatter / sigma) / 2);
  }
}
