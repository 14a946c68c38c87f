/**
 * Integrate many independent standard normal vectors out of quadratic log likelihoods.
 *
 * Row i contributes score[i] * z - z' * information_i * z / 2. The Cholesky factorisations run
 * side by side, a column at a time, which is far quicker than a loop over small matrices.
 *
 * @param information  Row i holds information_i, with element (j, k) in column (k - 1) K + j
 * @param copies       How many times each row's determinant counts
 */
real integrate_normals(matrix information, matrix score, vector copies) {
  int n = rows(score);
  int K = cols(score);
  matrix[n, K * K] rest = information;
  matrix[n, K] pull = score;
  real total = 0;
  for (k in 1 : K) {
    vector[n] pivot = 1 + rest[ : , (k - 1) * K + k];
    total += sum(square(pull[ : , k]) ./ pivot) - dot_product(copies, log(pivot));
    for (j in k + 1 : K) {
      vector[n] ratio = rest[ : , (k - 1) * K + j] ./ pivot;
      pull[ : , j] = pull[ : , j] - ratio .* pull[ : , k];
      for (i in j : K) {
        rest[ : , (j - 1) * K + i] = rest[ : , (j - 1) * K + i] - ratio .* rest[ : , (k - 1) * K + i];
      }
    }
  }
  return total / 2;
}
