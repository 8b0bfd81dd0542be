// A table of samples as the source of a covariance that is never held.
#pragma once

#include "matrix.h"
#include "threads.h"

namespace gsics {

// In scaled units, as a Problem is.
class Table {
  public:
    // The inner products of the rows of `variables` are the covariances. `added` is the penalty of the diagonal.
    Table(Block<const double> variables, double added);

    Index size() const { return exact_.rows(); }
    const std::vector<double>& scale() const { return scale_; }
    double covariance(Index row, Index column) const;
    // Rows of the covariance in float32. They are symmetric to the bit, and within `error()` of the exact ones.
    void covariances(Threads& threads, const std::vector<int>& rows, const Dense<float>& out) const;
    double error() const { return 1.5 * static_cast<double>(exact_.columns() + 4) * kSingleEpsilon; }

    // So many rows at a time make a product worth the reading of the whole table.
    static constexpr Index kRows = 48;

    // Calls `visit(row, covariances)` for each row, from several threads.
    template <class Visit>
    void for_rows(Threads& threads, Visit visit) const {
        const Dense<float> panel(kRows, size());
        std::vector<int> rows;
        for (Index first = 0; first < size(); first += kRows) {
            rows.clear();
            for (Index i = first; i < std::min(size(), first + kRows); ++i) rows.push_back(static_cast<int>(i));
            covariances(threads, rows, panel);
            threads.run(length(rows), 2.0 * static_cast<double>(kRows * size()),
                        [&](Index k) { visit(first + k, panel[k]); });
        }
    }

  private:
    std::vector<double> scale_;
    Dense<double> exact_;
    Dense<float> packed_;  // Each row is the right factor of one tile of a product.
};

// The penalties of one solve, in the caller's units.
struct Penalty {
    double rho = 0, on_diagonal = 0;
};

}  // namespace gsics
