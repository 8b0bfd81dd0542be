#include "table.h"

#include "problem.h"

namespace gsics {

Table::Table(Block<const double> variables, double added)
    : scale_(variables.rows, 1), exact_(variables.rows, variables.columns) {
    const Index width = kernels<float>().tile_columns, depth = variables.columns;
    packed_ = Dense<float>((size() + width - 1) / width, depth * width);
    packed_.fill(0);
    for (Index i = 0; i < size(); ++i) {
        std::copy_n(variables.data + i * variables.stride, depth, exact_[i]);
        scale_[i] = scale_for(covariance(i, i) + added);
        for (Index k = 0; k < depth; ++k) {
            exact_[i][k] *= scale_[i];
            packed_[i / width][k * width + i % width] = static_cast<float>(exact_[i][k]);
        }
    }
}

double Table::covariance(Index row, Index column) const {
    const double *left = exact_[row], *right = exact_[column];
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (Index k = 0; k < exact_.columns(); ++k) sum += left[k] * right[k];
    return sum;
}

void Table::covariances(Threads& threads, const std::vector<int>& rows, const Dense<float>& out) const {
    const Index width = kernels<float>().tile_columns, depth = exact_.columns(), count = length(rows);
    const Dense<float> left(count, depth);
    for (Index k = 0; k < count; ++k) std::copy_n(exact_[rows[k]], depth, left[k]);
    threads.for_ranges(packed_.rows(), static_cast<double>(count * depth * width) / 12, [&](Index begin, Index end) {
        for (Index tile = begin; tile < end; ++tile) {
            const Block<float> to = out.block(0, tile * width, count, std::min(width, size() - tile * width));
            kernels<float>().multiply_panel(left.whole(), packed_[tile], 1, false, to);
        }
    });
}

}  // namespace gsics
