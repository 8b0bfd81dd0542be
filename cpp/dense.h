// Dense products and inverses. They do not use BLAS, whose threads spin, change the bits, and can deadlock inside XLA.
#pragma once

#include "matrix.h"
#include "threads.h"

namespace gsics {

enum class Product : unsigned char {
    kWhole,          // out = left @ right.T
    kUpper,          // The same, but what lies below the diagonal is left undefined.
    kSubtractUpper,  // out -= left @ right.T, likewise.
};

template <class Real>
void multiply(Threads& threads, Block<Real> left, Block<Real> right, Block<Real> out, Product kind = Product::kWhole);

// out = a row of `weights` @ the `width` columns of `matrix` from `first`.
inline void combine(const Dense<double>& matrix, Index first, const Sparse& weights, Index row, Index width,
                    double* out) {
    const Sparse::Row entries = weights[row];
    kernels<double>().combine(matrix[0] + first, matrix.stride(), entries.column, entries.value, weights.count(row),
                              width, out);
}

// Copies the upper triangle to the lower.
template <class Real>
void mirror(Threads& threads, Block<Real> matrix);

// These read the upper triangle of a symmetric matrix, and return its log-determinant, or NaN if it is not positive
// definite. The first leaves the matrix undefined, and the second replaces it by its inverse.
double log_determinant(Threads& threads, Block<double> matrix);
double invert(Threads& threads, Block<double> matrix);

}  // namespace gsics
