#include "dense.h"

#include <cmath>
#include <numeric>

namespace gsics {
namespace {

constexpr Index kDepth = 256;                // A packed panel this deep stays in the first cache,
constexpr Index kBandRows = 12 * kTileRows;  // and so many rows of the left factor in the second.

// Replaces the pivot block P, given by its upper triangle, by the inverse of its lower Cholesky factor.
double invert_factor(const Dense<double>& pivot, Index size, const Dense<double>& factor) {
    std::vector<int> rows(size);
    std::iota(rows.begin(), rows.end(), 0);
    const Dense<double> scratch(2, size);
    double *weights = scratch[0], *sums = scratch[1];
    double logdet = 0;
    for (Index i = 0; i < size; ++i) {
        for (Index k = 0; k < i; ++k) weights[k] = factor[k][i];
        const Index begin = i / padded<double>(1) * padded<double>(1), width = padded<double>(size);
        kernels<double>().combine(factor[0] + begin, factor.stride(), rows.data(), weights, i, width - begin,
                                  sums + begin);
        const double square = pivot[i][i] - sums[i];
        if (!(square > 0 && square < kInfinity)) return kNaN;
        logdet += std::log(square);
        const double reciprocal = 1 / std::sqrt(square);
        std::fill_n(factor[i], width, 0.0);
        for (Index j = i; j < size; ++j) factor[i][j] = (pivot[i][j] - sums[j]) * reciprocal;

        kernels<double>().combine(pivot[0], pivot.stride(), rows.data(), weights, i, padded<double>(i), sums);
        std::fill_n(pivot[i], width, 0.0);
        for (Index j = 0; j < i; ++j) pivot[i][j] = -sums[j] * reciprocal;
        pivot[i][i] = reciprocal;
    }
    return logdet;
}

// Blocked Cholesky factorisation. With `is_inverting` each block also updates the rows above it, which makes it
// Gauss-Jordan elimination with the operations of the usual three passes, and leaves minus the inverse.
double eliminate(Threads& threads, Block<double> matrix, bool is_inverting) {
    const Index size = matrix.rows;
    const Index step = std::min(size, std::clamp<Index>(round_up(size / 8, 8), 24, 192));
    const Dense<double> pivot(step, step), turned(step, step), columns(size, step), solved(size, step);
    const auto at = [&](Index i, Index j) { return matrix.data + i * matrix.stride + j; };
    double logdet = 0;
    for (Index begin = 0; begin < size; begin += step) {
        const Index count = std::min(step, size - begin), end = begin + count;
        for (Index i = 0; i < count; ++i) std::copy_n(at(begin + i, begin + i), count - i, pivot[i] + i);
        logdet += invert_factor(pivot, count, turned);
        if (std::isnan(logdet)) return logdet;

        const Index first = is_inverting ? 0 : end, height = size - first;
        for (Index i = first; i < end; ++i) {
            if (i < begin) {
                std::copy_n(at(i, begin), count, columns[i]);
            } else {  // Minus the identity makes the products below give the pivot block too.
                std::fill_n(columns[i], count, 0.0);
                columns[i][i - begin] = -1;
            }
        }
        transpose<double>({at(begin, end), count, size - end, matrix.stride}, columns[end], columns.stride());
        const Block<double> panel = solved.block(first, 0, height, count);
        multiply(threads, columns.block(first, 0, height, count), pivot.block(0, 0, count, count), panel);
        if (is_inverting) {
            for (Index i = 0; i < end; ++i) std::fill_n(at(i, begin), i < begin ? count : size - begin, 0.0);
        }
        multiply(threads, panel, panel, {at(first, first), height, height, matrix.stride}, Product::kSubtractUpper);
    }
    return logdet;
}

}  // namespace

template <class Real>
void multiply(Threads& threads, Block<Real> left, Block<Real> right, Block<Real> out, Product kind) {
    const Kernels<Real>& kernel = kernels<Real>();
    const Index width = kernel.tile_columns, depth = left.columns, panels = (out.columns + width - 1) / width;
    const Dense<Real> packed(panels, depth * width);
    threads.run(panels, static_cast<double>(depth * out.columns), [&](Index panel) {
        const Index count = std::min(width, out.columns - panel * width);
        if (count < width) std::fill_n(packed[panel], depth * width, Real{0});
        transpose<Real>({right.data + panel * width * right.stride, count, depth, right.stride}, packed[panel], width);
    });

    const bool is_upper = kind != Product::kWhole, is_update = kind == Product::kSubtractUpper;
    const Index band = out.rows < 8 * kBandRows ? kBandRows / 2 : kBandRows;
    const double cycles =
        static_cast<double>(out.rows * out.columns * depth * Index{sizeof(Real)}) / (is_upper ? 100 : 50);
    threads.run((out.rows + band - 1) / band, cycles, [&](Index index) {
        const Index first = index * band;
        for (Index k = 0; k < depth; k += kDepth) {
            for (Index panel = is_upper ? first / width : 0; panel < panels; ++panel) {
                const Index column = panel * width, end = is_upper ? std::min(out.rows, column + width) : out.rows;
                const Index rows = std::min(band, end - first);
                kernel.multiply_panel(
                    {left.data + first * left.stride + k, rows, std::min(kDepth, depth - k), left.stride},
                    packed[panel] + k * width, is_update ? -1 : 1, is_update || k > 0,
                    {out.data + first * out.stride + column, rows, std::min(width, out.columns - column), out.stride});
            }
        }
    });
}

template <class Real>
void mirror(Threads& threads, Block<Real> matrix) {
    constexpr Index kTile = 32;
    const Index size = matrix.rows, stride = matrix.stride;
    threads.run((size + kTile - 1) / kTile, static_cast<double>(size * size), [&](Index index) {
        const Index begin = index * kTile, end = std::min(size, begin + kTile);
        transpose<Real>({matrix.data + begin, begin, end - begin, stride}, matrix.data + begin * stride, stride);
        for (Index i = begin; i < end; ++i) {
            for (Index j = begin; j < i; ++j) matrix.data[i * stride + j] = matrix.data[j * stride + i];
        }
    });
}

double log_determinant(Threads& threads, Block<double> matrix) { return eliminate(threads, matrix, false); }

double invert(Threads& threads, Block<double> matrix) {
    const double logdet = eliminate(threads, matrix, true);
    if (std::isnan(logdet)) return logdet;
    threads.for_ranges(matrix.rows, static_cast<double>(matrix.rows) / 2, [&](Index begin, Index end) {
        for (Index i = begin; i < end; ++i) {
            double* row = matrix.data + i * matrix.stride;
            for (Index j = i; j < matrix.rows; ++j) row[j] = 0 - row[j];
        }
    });
    mirror(threads, matrix);
    return logdet;
}

template void multiply(Threads&, Block<float>, Block<float>, Block<float>, Product);
template void multiply(Threads&, Block<double>, Block<double>, Block<double>, Product);
template void mirror(Threads&, Block<float>);
template void mirror(Threads&, Block<double>);

}  // namespace gsics
