/**
 * General path model with dynamic covariates (Hong et al. 2015). For unit i at time t:
 *
 *   level = initial_level + rate * t + sum over covariates of integral_0^t effect(x(s)) ds
 *           + intercept[i] + slope[i] * t + normal(0, sigma)
 *
 * An effect is a sum of basis functions, whose integrals are the columns of the design.
 *   free:       normal coefficients, integrated out along with initial_level and rate
 *   shaped:     coefficients = size * Dirichlet(1/2) shares, so that the shape always holds
 *   Arrhenius:  coefficients = the curve's values at interpolation nodes
 *
 * The units' lines are integrated out too, so a gradient costs O(units * columns).
 */
functions {
  #include functions/spread_prior.stan
  #include functions/linear_model.stan
  #include functions/random_line.stan
  #include functions/positive_normal.stan
}
data {
  int<lower=1> N;                                  // readings
  int<lower=1> n_units;
  int<lower=2> n_free;                             // initial_level, rate and free terms
  int<lower=0> n_shaped;                           // effects with positive spline coefficients
  int<lower=0> n_shares;                           // those coefficients
  array[n_shaped + 1] int<lower=1> first_term;     // of each such effect, then n_shares + 1
  int<lower=0> n_arrhenius;
  int<lower=2> n_nodes;
  matrix[n_nodes, n_arrhenius] nodes;              // -1 / kT, less its value when hottest

  // Rotated as random_line.stan says. Columns: free terms, positive terms, the level.
  int<lower=1> n_within;
  matrix[n_within, n_free + n_shares + n_nodes * n_arrhenius + 1] within;
  matrix[n_units, n_free + n_shares + n_nodes * n_arrhenius + 1] first;
  matrix[n_units, n_free + n_shares + n_nodes * n_arrhenius + 1] second;
  matrix[n_units, 3] line;

  int<lower=0, upper=1> has_intercept;             // 1: units differ in level
  int<lower=0, upper=1> has_slope;                 // 1: units differ in rate
  int<lower=0, upper=1> use_likelihood;            // 0: draw from the prior
  real<lower=0> min_sigma;                         // keeps noise-free data proper

  matrix[n_free, 2] prior_free;                    // normal: mean, sd
  matrix[n_shaped + n_arrhenius, 2] prior_size;    // normal, cut at 0
  matrix[n_arrhenius, 2] prior_activation_energy;  // lognormal: median, sd of the log
  vector[3] prior_sd_intercept;                    // see spread_prior.stan
  vector[3] prior_sd_slope;                        // see spread_prior.stan
  vector[3] prior_sigma;                           // see spread_prior.stan

  // From a pilot fit. They choose the sampler's coordinates, and have no effect on the posterior.
  vector[n_shares] guess;
  matrix[n_shares, n_shares] guess_root;
}
transformed data {
  int n_terms = n_shares + n_nodes * n_arrhenius;
  int n_rows = 2 * n_units + n_within;
  matrix[n_rows, n_free + n_terms + 1] stacked
      = use_likelihood * append_row(append_row(first, second), within);
  matrix[n_rows, n_free] free_design = stacked[ : , 1 : n_free];
  matrix[n_rows, n_terms + 1] rest_design = stacked[ : , n_free + 1 : n_free + n_terms + 1];
}
parameters {
  vector[n_shares] raw;                            // gives the shaped effects' coefficients
  vector<lower=0>[n_arrhenius] warming;            // the sizes of the Arrhenius effects
  vector<lower=0>[n_arrhenius] activation_energy;  // eV
  array[has_intercept] real<lower=0> sd_intercept;
  array[has_slope] real<lower=0> sd_slope;
  array[has_intercept * has_slope] real<lower=-1, upper=1> correlation;
  real<lower=min_sigma> sigma;                     // measurement noise
}
transformed parameters {
  vector[n_terms] terms;
  vector[n_shaped + n_arrhenius] size;             // how far each effect moves the rate
  real log_shares = 0;                             // their Dirichlet density, with the Jacobians
  if (n_shares > 0) {
    vector[n_shares + 1] drawn = positive_normal(raw, guess, guess_root);
    terms[1 : n_shares] = drawn[1 : n_shares];
    log_shares = drawn[n_shares + 1] - sum(log(drawn[1 : n_shares])) / 2;
  }
  for (k in 1 : n_shaped) {
    size[k] = sum(terms[first_term[k] : first_term[k + 1] - 1]);
    log_shares += (1 - (first_term[k + 1] - first_term[k]) / 2.0) * log(size[k]);
  }
  for (k in 1 : n_arrhenius) {
    size[n_shaped + k] = warming[k];
    terms[n_shares + (k - 1) * n_nodes + 1 : n_shares + k * n_nodes] = warming[k]
        * expm1(activation_energy[k] * nodes[ : , k]) / -expm1(activation_energy[k] * nodes[1, k]);
  }
  matrix[n_free + 1, n_free + 1] root;             // see linear_model.stan
  real log_scale;                                  // log determinant of the whitening
  {
    matrix[n_units, 3] factors
        = line_factors(line, sum(sd_intercept), sum(sd_slope), sum(correlation), sigma);
    matrix[n_rows, n_free + 1] both = append_col(free_design, rest_design * append_row(-terms, 1));
    root = linear_factor(whiten_lines(both[2 * n_units + 1 : n_rows], both[1 : n_units],
                                      both[n_units + 1 : 2 * n_units], factors, sigma), prior_free);
    log_scale = sum(log(factors[ : , 1] .* factors[ : , 3])) + (N - 2 * n_units) * log(sigma);
  }
}
model {
  target += linear_marginal(root) - use_likelihood * log_scale;
  target += log_shares + normal_lpdf(size | prior_size[ : , 1], prior_size[ : , 2]);
  activation_energy ~ lognormal(log(prior_activation_energy[ : , 1]), prior_activation_energy[ : , 2]);
  target += spread_prior(to_vector(sd_intercept), prior_sd_intercept);
  target += spread_prior(to_vector(sd_slope), prior_sd_slope);
  target += log1m(square(sum(correlation)));       // LKJ(2)
  target += spread_prior([sigma]', prior_sigma);
}
generated quantities {
  vector[n_free] free = linear_rng(root);
}
