// The caller's data, checked, and the problem that it defines for one penalty.
#pragma once

#include <vector>

#include "matrix.h"
#include "threads.h"

namespace gsics {

// The penalty of an entry is rho times its weight. Weights of zero and infinity hold for every rho.
struct Data {
    View cov;
    View weights;  // If absent, 1 off the diagonal and `diagonal_weight` on it.
    double diagonal_weight = 0;
    View signs;  // Optional. Symmetric, with a zero diagonal.
};

// The data by their symmetric parts.
class Input {
  public:
    // It keeps its copy of cov in `storage`, if that is given.
    Input(Threads& threads, const Data& given, View storage);
    bool is_valid(double rho) const;

  private:
    friend class Problem;
    double penalty(double rho, double weight) const {
        return weight == 0 || weight == kInfinity ? weight
               : is_single_                       ? static_cast<float>(rho * weight)
                                                  : rho * weight;
    }

    Data data_;
    double weight_ = 1;  // Off the diagonal, if the weights are absent.
    bool is_single_, is_valid_ = true;
    Dense<double> own_cov_, own_weights_;
};

// The dual W must lie between `cov - below` and `cov + above`. A known zero has no limits, and a sign opens one side.
struct Entry {
    double cov, below, above;

    // The limit at which W lies, and the penalty that applies, where the precision has the sign of x.
    double limit(double x) const { return x > 0 ? cov + above : cov - below; }
    double rate(double x) const { return x > 0 ? above : below; }
    bool is_unpenalised() const { return below == 0 && above == 0; }
};

// The power of two whose square brings a variance near one.
double scale_for(double variance);

// The solvers work in scaled units, in which each variance is near one. The scales are powers of two, and so exact.
class Problem {
  public:
    // `variables` selects a block, and must outlive the problem.
    Problem(const Input& input, double rho, const std::vector<int>* variables = nullptr);

    Index size() const { return data_.cov.size; }
    const std::vector<double>& scale() const { return scale_; }
    // The diagonal of the optimal dual, scaled. There is no solution unless all are positive.
    const std::vector<double>& variances() const { return variances_; }
    Entry entry(Index row, Index column) const {
        const double rho =
            data_.weights ? input_.penalty(rho_, data_.weights.at(row, column)) : line_[size() - 1 + column - row];
        const double sign = data_.signs ? data_.signs.at(row, column) : 0;
        return {data_.cov.at(row, column), sign < 0 ? kInfinity : rho, sign > 0 ? kInfinity : rho};
    }
    Entry scaled_entry(Index row, Index column) const {
        const Entry given = entry(row, column);
        const double factor = scale_[row] * scale_[column];
        return {given.cov * factor, given.below * factor, given.above * factor};
    }

    // Of the caller's dtype.
    bool is_single() const { return input_.is_single_; }
    double epsilon() const { return is_single() ? kSingleEpsilon : kEpsilon; }
    // A scaled eigenvalue below this is zero to within rounding.
    double singular_level() const { return std::max(4 * epsilon(), 64 * static_cast<double>(size()) * kEpsilon); }

    // In the caller's units.
    struct Row {
        const double *cov, *below, *above;
        Entry operator[](Index column) const { return {cov[column], below[column], above[column]}; }
    };

    // Reads one row at a time. Each thread needs its own.
    class Reader {
      public:
        explicit Reader(const Problem& problem) : problem_(problem), scratch_(3, problem.size()) {}
        Row operator()(Index row) const;
        // The scaled limits, which meet on the diagonal.
        template <class Real>
        void limits(Index row, Real* lower, Real* upper) const {
            const Row entries = (*this)(row);
            const double* scale = problem_.scale_.data();
            kernels<Real>().limits(entries.cov, entries.below, entries.above, scale, scale[row], problem_.size(), lower,
                                   upper);
            lower[row] = upper[row];
        }

      private:
        const Problem& problem_;
        Dense<double> scratch_;
    };

  private:
    const Input& input_;
    double rho_;
    Data data_;
    std::vector<double> scale_, variances_;
    std::vector<double> line_;  // Without weights, each row of penalties is a window on this.
};

}  // namespace gsics
