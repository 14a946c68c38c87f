/**
 * Standard location-scale families for log life, finite far into both tails.
 * `family` has a 1 for the one in use: Weibull, lognormal, loglogistic, Frechet.
 */
vector family_log_densities(vector z, array[] int family) {
  if (family[1]) {
    return z - exp(z);
  } else if (family[2]) {
    return -(square(z) + log(2 * pi())) / 2;
  } else if (family[3]) {
    return z - 2 * log1p_exp(z);
  }
  return -z - exp(-z);
}

vector family_log_survivals(vector z, array[] int family) {
  if (family[1]) {
    return -exp(z);
  } else if (family[2]) {
    // Each tail has a term of its own, which keeps its digits. Past 30 the upper one's series does.
    vector[rows(z)] far = fmax(z, 30);
    return log1m(erfc(-fmin(z, 0) / sqrt2()) / 2) + log(erfc(fmin(fmax(z, 0), 30) / sqrt2()))
           - (square(far) - 900) / 2 - log(far / 30) - (inv_square(far) - 1.0 / 900);
  } else if (family[3]) {
    return -log1p_exp(z);
  }
  // Past 30 the log survival is -z to within rounding, and below -30 it is 0.
  vector[rows(z)] upto = fmin(z, 30);
  return log1m_exp(-exp(-fmax(upto, -30))) - (z - upto);
}
