/**
 * Turn standard normals into positive numbers that roughly follow normal(mean, root * root').
 *
 * One after another, each is a softplus about its mean given those before. That is linear where
 * the data keep a number away from 0, so their ridges stay straight, and a log near 0. There
 * the axis is also squeezed, so that a density which piles up at 0 has no long tail on it. It is
 * only a change of variables: a poor guess costs speed, not accuracy.
 *
 * @return  The numbers, and then the log Jacobian
 */
vector positive_normal(vector raw, vector mean, matrix root) {
  int n = rows(raw);
  vector[n] centre = mean;
  vector[n + 1] result;
  real log_jacobian = 0;
  for (k in 1 : n) {
    real place = centre[k] / root[k, k];
    real typical = (place + sqrt(square(place) + 4)) / 2;      // about the cut normal's mean
    real plain = raw[k] + typical + log1m_exp(-typical);
    real below = log1p_exp(-plain);
    real x = plain - square(below) / 2;
    real size = log1p_exp(x);
    result[k] = root[k, k] * size;
    log_jacobian += x - size + log1p(below * inv_logit(-plain));
    centre += root[ : , k] * (size - place);
  }
  result[n + 1] = log_jacobian;
  return result;
}
