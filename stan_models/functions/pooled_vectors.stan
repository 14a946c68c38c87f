/**
 * pooling.stan for a vector per unit: turn standard normals into draws from many normals.
 *
 * @param precision  Row i holds unit i's matrix, with element (j, k) in column (k - 1) K + j
 * @param pull       Its precision times its mean
 * @return           The vectors, and in one more column each one's log Jacobian
 */
matrix pooled_vectors(matrix precision, matrix pull, matrix raw) {
  int n = rows(pull);
  int K = cols(pull);
  matrix[n, K * K] root = precision;               // becomes the Cholesky factors
  matrix[n, K] result = pull;
  vector[n] log_jacobian = zeros_vector(n);
  for (k in 1 : K) {
    vector[n] pivot = sqrt(root[ : , (k - 1) * K + k]);
    log_jacobian -= log(pivot);
    result[ : , k] = result[ : , k] ./ pivot;
    for (j in k : K) {
      root[ : , (k - 1) * K + j] = root[ : , (k - 1) * K + j] ./ pivot;
    }
    for (j in k + 1 : K) {
      vector[n] below = root[ : , (k - 1) * K + j];
      result[ : , j] = result[ : , j] - below .* result[ : , k];
      for (i in j : K) {
        root[ : , (j - 1) * K + i] = root[ : , (j - 1) * K + i] - below .* root[ : , (k - 1) * K + i];
      }
    }
  }
  result += raw;
  for (step in 1 : K) {
    int k = K + 1 - step;
    result[ : , k] = result[ : , k] ./ root[ : , (k - 1) * K + k];
    for (j in 1 : k - 1) {
      result[ : , j] = result[ : , j] - root[ : , (j - 1) * K + k] .* result[ : , k];
    }
  }
  return append_col(result, log_jacobian);
}
