// The dual objective, log det W, over its box, with dense matrices in scaled units.
#pragma once

#include <cmath>

#include "problem.h"

namespace gsics {

using Matrix = Dense<double>;

// Calls `visit(i, j)` for each entry of a square matrix.
template <class Visit>
void for_entries(Threads& threads, Index size, Visit visit) {
    threads.for_ranges(size, 2.0 * static_cast<double>(size), [&](Index begin, Index end) {
        for (Index i = begin; i < end; ++i) {
#pragma omp simd
            for (Index j = 0; j < size; ++j) visit(i, j);
        }
    });
}

template <class Term>
double sum_entries(Threads& threads, Index size, Term term) {
    return threads.sum_ranges(size, 2.0 * static_cast<double>(size), [&](Index begin, Index end) {
        double total = 0;
        for (Index i = begin; i < end; ++i) {
#pragma omp simd reduction(+ : total)
            for (Index j = 0; j < size; ++j) total += term(i, j);
        }
        return total;
    });
}

struct Point {
    explicit Point(Index size) : dual(size, size), precision(size, size) {}

    Matrix dual;
    Matrix precision;     // The inverse of the dual, which is also the gradient.
    double value = kNaN;  // NaN unless the dual is positive definite.

    void evaluate(Threads& threads);
    double largest_diagonal() const;  // Of the precision.
};

struct Box {
    explicit Box(const Problem& problem);

    Matrix lower, upper;

    double project(Index i, Index j, double value) const {
        value = value > lower[i][j] ? value : lower[i][j];
        return value < upper[i][j] ? value : upper[i][j];
    }
    // Whether the entry is at a limit that the gradient pushes against.
    bool binds(const Point& point, Index i, Index j) const {
        const double w = point.dual[i][j], x = point.precision[i][j], low = lower[i][j], high = upper[i][j];
        // Arithmetic, because a branch on the sign would be mispredicted.
        const double way = std::copysign(1.0, x), up = way * (high - w), down = way * (low - w);
        return (up > down ? up : down) <= 0;
    }
    // The precision on the binding entries.
    Sparse sparse_precision(const Point& point) const;
};

}  // namespace gsics
