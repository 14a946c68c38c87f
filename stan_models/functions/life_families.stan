/**
 * Standard location-scale families for log life, summed over z and finite far into both tails.
 * `family` has a 1 for the one in use: Weibull, lognormal, loglogistic, Frechet.
 */
real family_log_density(vector z, array[] int family) {
  if (family[1]) {
    return sum(z - exp(z));
  } else if (family[2]) {
    return -(dot_self(z) + rows(z) * log(2 * pi())) / 2;
  } else if (family[3]) {
    return sum(z - 2 * log1p_exp(z));
  }
  return -sum(z + exp(-z));
}

real family_log_survival(vector z, array[] int family) {
  if (family[1]) {
    return -sum(exp(z));
  } else if (family[2]) {
    return std_normal_lcdf(-z);
  } else if (family[3]) {
    return -sum(log1p_exp(z));
  }
  // Past 30 the log survival is -z to within rounding, and below -30 it is 0.
  vector[rows(z)] upto = fmin(z, 30);
  return sum(log1m_exp(-exp(-fmax(upto, -30))) - (z - upto));
}
