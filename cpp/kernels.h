// The inner loops. kernels.cpp is compiled once for each instruction set, and one of them is chosen at run time.
//
// This header holds no function with a body: the linker could keep a copy with instructions that the processor lacks.
#pragma once

#include <cstddef>

namespace gsics {

using Index = std::ptrdiff_t;

constexpr Index kWidestVector = 64;  // In bytes.
constexpr Index kTileRows = 6;       // Of a product. With two vectors across, the sums fill 12 of 16 registers.

template <class Real>
struct Block {
    Real* data;
    Index rows, columns, stride;
};

// A lasso in its dual form: find coefficients b for which `gram @ b` lies within the limits, at the lower one where b
// is positive and at the upper one where it is negative. All arrays are padded with zeros to `stride`.
template <class Real>
struct Lasso {
    Index size, stride;
    const Real *gram, *lower, *upper;
    Real* coefficients;
    Real* scratch;  // kLassoScratch rows.
};
constexpr Index kLassoScratch = 7;

struct LassoResult {
    double first_error;  // The squared violation of the optimality conditions before the first iteration.
    double error;        // The same after the last.
    double explained;    // Twice the fall of the objective from b = 0. At the answer, that is `b @ gram @ b`.
    int products;        // With `gram`.
};

// A `width` is a multiple of the widest vector, and the arrays must be that long.
template <class Real>
struct Kernels {
    // out = sum of weights[k] * matrix[rows[k]].
    void (*combine)(const Real* matrix, Index stride, const int* rows, const Real* weights, Index count, Index width,
                    Real* out);
    // lower = (cov - below) * own * scale and upper = (cov + above) * own * scale.
    void (*limits)(const double* cov, const double* below, const double* above, const double* scale, double own,
                   Index count, Real* lower, Real* upper);
    // out = values[places], padded with zeros.
    void (*gather)(const Real* values, const int* places, Index count, Real* out);
    // Lists the entries at or beyond their limits, and returns how many there are.
    Index (*violators)(const Real* values, const Real* lower, const Real* upper, Index width, int* found);
    // out = old + relaxation * (target - old), clipped to the limits. Returns the squared length of the move.
    double (*relax)(const Real* old, const Real* target, const Real* lower, const Real* upper, Real relaxation,
                    Index width, Real* out);
    // Iterates until the error is below `enough`, or below both `reduction` times the first and `most`.
    LassoResult (*solve_lasso)(const Lasso<Real>& lasso, double reduction, double most, double enough);
    // In place, for a small positive definite matrix whose rows are padded.
    void (*invert)(const Block<Real>& matrix);
    // out = weight * left @ right, or out += that. `right` is packed: `left.columns` rows of `tile_columns`.
    void (*multiply_panel)(const Block<Real>& left, const Real* right, Real weight, bool accumulate,
                           const Block<Real>& out);
    Index tile_columns;
};

struct InstructionSet {
    const char* name;
    Kernels<float> for_float;
    Kernels<double> for_double;
};

extern const InstructionSet baseline, avx2, avx512;

// The widest set that the processor has, unless the environment variable GSICS_INSTRUCTIONS names a narrower one.
const InstructionSet& instruction_set();

template <class Real>
const Kernels<Real>& kernels();

}  // namespace gsics
