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
  #include functions/linear_model.stan
  #include functions/random_line.stan

  /** The coefficients of the shaped effects, then those of the Arrhenius ones. */
  vector positive_terms(vector size, vector share_raw, array[] int first_term,
                        vector energy, matrix nodes) {
    int n_shaped = num_elements(first_term) - 1;
    vector[rows(share_raw) + num_elements(nodes)] terms;
    for (k in 1 : n_shaped) {
      int from = first_term[k];
      int to = first_term[k + 1] - 1;
      terms[from : to] = size[k] * square(share_raw[from : to]) / dot_self(share_raw[from : to]);
    }
    for (k in 1 : rows(energy)) {
      // nodes run from the coldest record to 0 at the hottest, and the curve rises by size.
      int from = rows(share_raw) + (k - 1) * rows(nodes) + 1;
      terms[from : from + rows(nodes) - 1]
          = size[n_shaped + k] * expm1(energy[k] * nodes[ : , k]) / -expm1(energy[k] * nodes[1, k]);
    }
    return terms;
  }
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
  vector[2] prior_sd_intercept;                    // normal, cut at 0
  vector[2] prior_sd_slope;                        // normal, cut at 0
  vector[2] prior_sigma;                           // normal, cut at min_sigma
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
  vector<lower=0>[n_shaped + n_arrhenius] size;    // how far each effect moves the rate
  vector[n_shares] share_raw;                      // squared and normalised, these are the shares
  vector<lower=0>[n_arrhenius] activation_energy;  // eV
  array[has_intercept] real<lower=0> sd_intercept;
  array[has_slope] real<lower=0> sd_slope;
  array[has_intercept * has_slope] real<lower=-1, upper=1> correlation;
  real<lower=min_sigma> sigma;                     // measurement noise
}
transformed parameters {
  vector[n_terms] terms = positive_terms(size, share_raw, first_term, activation_energy, nodes);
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
  for (k in 1 : n_shaped) {
    // A uniform direction gives Dirichlet(1/2) shares. The radius means nothing, and is
    // kept near 1 because the shares change abruptly near the origin.
    int count = first_term[k + 1] - first_term[k];
    real log_radius = log(dot_self(segment(share_raw, first_term[k], count))) / 2;
    target += normal_lpdf(log_radius | 0, 0.2) - count * log_radius;
  }
  size ~ normal(prior_size[ : , 1], prior_size[ : , 2]);
  activation_energy ~ lognormal(log(prior_activation_energy[ : , 1]), prior_activation_energy[ : , 2]);
  sd_intercept ~ normal(prior_sd_intercept[1], prior_sd_intercept[2]);
  sd_slope ~ normal(prior_sd_slope[1], prior_sd_slope[2]);
  target += log1m(square(sum(correlation)));       // LKJ(2)
  sigma ~ normal(prior_sigma[1], prior_sigma[2]);
}
generated quantities {
  vector[n_free] free = linear_rng(root);
}
