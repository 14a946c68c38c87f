/**
 * Accelerated destructive degradation test (Xie et al. 2015). A specimen reads
 *
 *   level = initial_level + path(time * exp(beta * stress)) + error
 *
 * with errors of sd sigma and correlation rho within a batch. With c the clock in the path:
 *
 *   spline        change * monotone B-spline(c^exponent); its log slopes are a random walk
 *   linear, sqrt  change * c^exponent, with an exponent of 1 or 1/2
 *   asymptotic    change * (1 - exp(-sqrt(c / time_scale))), over its value at c = 1
 *   sigmoid       the measured value is its initial one over 1 + (c / time_scale)^shape
 *
 * The data arrive scaled: levels rise from about 0 over a range of 1, stress runs from -1 to
 * 0, and the clock ends near 1. Batch means and the sum of squares within them are sufficient,
 * but for specimens beyond a limit of detection. Their probability is summed over the batch's effect.
 */
functions {
  #include functions/censored_normal.stan
  #include functions/spread_prior.stan
  #include functions/ageing_paths.stan
  #include functions/pooling.stan
}
data {
  int<lower=1> n_batches;
  int<lower=0, upper=1> n_unaged;                  // batches at time 0, which come first
  vector<lower=0>[n_batches] counts;               // of the exact specimens, as are the next two
  vector[n_batches] means;
  real<lower=0> within_squares;
  vector[n_batches - n_unaged] log_time;
  vector[n_batches - n_unaged] stress;
  int<lower=1> n_seen;                             // batches that have an exact specimen
  array[n_seen] int<lower=1, upper=n_batches> seen;

  int<lower=0> n_limits;                           // distinct ones, of each batch's censored specimens
  array[n_limits] int<lower=1, upper=n_batches> limit_batch;
  vector[n_limits] limit;
  vector<lower=-1, upper=1>[n_limits] side;        // 1 if they lie above it, and -1 if below
  int<lower=0> n_censored;                         // batches that have any
  matrix<lower=0>[n_censored, n_limits] repeats;   // how many specimens each has at each limit
  int<lower=1> n_nodes;                            // of a standard normal
  row_vector[n_nodes] nodes;
  row_vector[n_nodes] log_weights;

  int<lower=0, upper=1> is_asymptotic;
  int<lower=0, upper=1> is_sigmoid;
  real<lower=0> exponent;
  int<lower=0> n_steps;                            // between the spline's coefficients, or 0
  int<lower=1> degree;
  vector[max(n_steps - degree, 0)] knots;
  vector<lower=0>[n_steps] straight;               // the steps of a straight line
  matrix[n_steps + 1, n_steps] to_powers;          // see ageing_paths.stan
  real<lower=0> log_span;                          // sigmoid: the levels' unit in logs, or 0
  real floor_level;                                // sigmoid without logs: where the value is 0

  int<lower=0, upper=1> has_batch;                 // 0: rho is 0
  int<lower=0, upper=1> use_likelihood;            // 0: draw from the prior
  real<lower=0> min_sigma;                         // keeps noise-free data proper

  vector[2] prior_initial_level;                   // normal: mean, sd
  vector[2] prior_beta;                            // normal
  vector[2] prior_change;                          // normal, cut at 0
  vector<lower=0>[2] prior_time_scale;             // lognormal: median, sd of the log
  vector<lower=0>[2] prior_shape;                  // lognormal
  vector<lower=0>[2] prior_roughness;              // lognormal
  vector[3] prior_sigma;                           // see spread_prior.stan
  vector[2] prior_rho;                             // normal, cut at 0 and 1

  // From a least-squares pilot fit; they only choose the sampler's coordinates (pooling.stan).
  matrix[max(n_steps - 1, 0), max(n_steps - 1, 0)] bend_axes;   // a rotation
  vector<lower=0>[max(n_steps - 1, 0)] bend_weight;
  vector[max(n_steps - 1, 0)] bend_pull;
  real<lower=0, upper=1> within_share;             // of what the data say about the noise
  vector[n_steps] step_mean;                       // what each step adds to the batches' mean
  vector<lower=0>[n_steps] step_trend;             // and to their trend
}
transformed data {
  int n_bends = max(n_steps - 1, 0);
  real N = sum(counts);
}
parameters {
  // The data fix their own mean and trend, but not the start of a spline before the first batch.
  real middle;                                     // gives initial_level
  array[1 - is_sigmoid] real<lower=0> trend;       // gives change
  real beta;
  array[is_asymptotic + is_sigmoid] real log_pace; // -shape * log(time_scale)
  array[is_sigmoid] real<lower=0> shape;
  vector[n_bends] bend_raw;
  array[n_bends > 0] real<lower=0> roughness;      // typical change of log slope per step
  real<lower=0> noise;                             // between sigma and the sd within a batch
  array[has_batch] real<lower=0, upper=1> rho;
}
transformed parameters {
  real sigma = min_sigma + noise * (1 - sum(rho)) ^ (-within_share / 2);
  real power = is_sigmoid ? sum(shape) : exponent;
  real log_time_scale = -sum(log_pace) / power;
  real initial_level = middle;
  array[1 - is_sigmoid] real change = trend;       // of the path by a clock of 1
  vector[n_bends] bend;
  vector[n_steps] steps = straight;                // they sum to 1
  real log_jacobian = log((sigma - min_sigma) / noise) - is_sigmoid * log(power);
  if (n_bends > 0) {
    real sd_mean = sigma * sqrt(sum(rho) + (1 - sum(rho)) * n_batches / N);
    vector[n_bends] spread = pooled_sd(bend_weight, sd_mean, roughness[1]);
    bend = bend_axes * (pooled_mean(bend_pull, spread, sd_mean) + spread .* bend_raw);
    steps = softmax(log(straight) + append_row(0, cumulative_sum(bend)));
    change[1] = trend[1] / dot_product(step_trend, steps);
    initial_level = middle - change[1] * dot_product(step_mean, steps);
    log_jacobian += sum(log(spread)) - log(dot_product(step_trend, steps));
  }
}
model {
  target += log_jacobian;
  target += normal_lpdf(initial_level | prior_initial_level[1], prior_initial_level[2]);
  beta ~ normal(prior_beta[1], prior_beta[2]);
  target += normal_lpdf(change | prior_change[1], prior_change[2]);
  shape ~ lognormal(log(prior_shape[1]), prior_shape[2]);
  roughness ~ lognormal(log(prior_roughness[1]), prior_roughness[2]);
  rho ~ normal(prior_rho[1], prior_rho[2]);
  target += spread_prior([sigma]', prior_sigma);
  if (is_asymptotic || is_sigmoid) {
    target += normal_lpdf(log_time_scale | log(prior_time_scale[1]), prior_time_scale[2]);
  }
  if (n_bends > 0) {
    target += normal_lpdf(bend | 0, roughness[1]);
  }

  if (use_likelihood) {
    vector[n_batches - n_unaged] log_u = power * (log_time + beta * stress) + sum(log_pace);
    vector[n_batches - n_unaged] path;
    if (is_sigmoid && log_span > 0) {
      path = log1p_exp(log_u) / log_span;
    } else if (is_sigmoid) {
      path = (floor_level - initial_level) * inv_logit(log_u);
    } else if (is_asymptotic) {
      path = change[1] * expm1(-exp(log_u)) / expm1(-exp(log_pace[1]));
    } else if (n_steps > 0) {
      path = change[1] * power_spline(exp(log_u), knots, degree, to_powers * steps);
    } else {
      path = change[1] * exp(log_u);
    }
    real within = square(sigma) * (1 - sum(rho));
    real between = square(sigma) * sum(rho);
    vector[n_batches] mu = initial_level + append_row(zeros_vector(n_unaged), path);
    means[seen] ~ normal(mu[seen], sqrt(between + within ./ counts[seen]));
    // The least noise counts as seen within batches too, or equal specimens would send rho to 1.
    target += -((N - n_seen) * (log(within) + square(min_sigma) / within)
                + within_squares / within) / 2;
    if (n_limits) {
      // Each batch's true mean, given its exact specimens.
      vector[n_batches] variance = between * within ./ (within + counts * between);
      vector[n_batches] centre = mu + variance .* counts .* (means - mu) / within;
      matrix[n_limits, n_nodes] beyond = rep_matrix(side .* (centre[limit_batch] - limit), n_nodes)
                                         + (side .* sqrt(variance[limit_batch] + 1e-30)) * nodes;
      matrix[n_censored, n_nodes] terms = repeats * to_matrix(
          log_normal_below(to_vector(beyond) / sqrt(within)), n_limits, n_nodes);
      for (i in 1 : n_censored) {
        target += log_sum_exp(terms[i] + log_weights);
      }
    }
  }
}
