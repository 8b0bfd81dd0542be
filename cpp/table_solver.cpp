#include "table_solver.h"

#include <deque>

#include "factor.h"
#include "sweeps.h"
#include "table_certificate.h"

namespace gsics {

// The columns of a panel are fitted at once, from the same dual. That equals fitting them in turn if no regression uses
// an earlier column of the panel, once the few entries between them are brought up to date. A column for which that
// fails waits for the next panel. The caller shuffles the variables, so that few do.
class TableSolver::Sweeps final : public Sweeper {
  public:
    Sweeps(Threads& threads, TableSolver& state, TableCertificate& certificate)
        : threads_(threads), state_(state), certificate_(certificate) {
        solvers_.reserve(Table::kRows);
        for (Index k = 0; k < Table::kRows; ++k) solvers_.emplace_back(size_);
    }

    Report sweep(const Effort& effort, double most_cycles) override {
        Report report;
        std::deque<int> waiting;
        for (int j = 0; j < size_; ++j) waiting.push_back(j);
        while (!waiting.empty() && report.is_definite && report.is_whole) {
            const std::vector<int> panel = take_panel(waiting);
            std::vector<ColumnReport> columns(panel.size());
            state_.table_.covariances(threads_, panel, rows_);
            threads_.run(length(panel), 4.0 * static_cast<double>(size_ * length(panel)),
                         [&](Index k) { columns[k] = fit(k, panel[k], effort); });
            std::vector<int> accepted;
            for (Index k = 0; k < length(panel); ++k) {
                const int j = panel[k];
                if (!reconcile(k, j, accepted, columns[k].goal, effort)) {
                    waiting.push_front(j);
                    continue;
                }
                accepted.push_back(j);
                place_[j] = static_cast<int>(k);
                report.add(columns[k], state_.regressions_[j].residual, 100 * kSingleEpsilon);
            }
            store(accepted);
            report.is_whole = report.cycles * static_cast<double>(size_) <=
                              most_cycles * static_cast<double>(size_ - length(waiting) + 8);
        }
        return report;
    }

    void certify() override { certificate_.check(precision_of(state_.regressions_), state_.dual_); }

  private:
    bool uses_marked(int column) const {
        const std::vector<int>& variables = state_.regressions_[column].variables;
        return std::any_of(variables.begin(), variables.end(), [&](int i) { return place_[i] >= 0; });
    }

    // It passes over the columns whose present regression shows that they would have to wait.
    std::vector<int> take_panel(std::deque<int>& waiting) {
        std::vector<int> panel, passed;
        for (; !waiting.empty() && length(panel) < Table::kRows && length(passed) < 4 * Table::kRows;
             waiting.pop_front()) {
            const int j = waiting.front();
            const bool must_wait = uses_marked(j);
            (must_wait ? passed : panel).push_back(j);
            place_[j] = must_wait ? -1 : 0;
        }
        waiting.insert(waiting.begin(), passed.begin(), passed.end());
        for (const int j : panel) place_[j] = -1;
        return panel;
    }

    // Turns row k of `rows_` from the column's covariances into its new row of the dual.
    ColumnReport fit(Index k, int column, const Effort& effort) {
        const float* scale = scale_.data();
        const auto own = static_cast<float>(state_.penalty_.rho * state_.table_.scale()[column]);
        float *row = rows_[k], *lower = solvers_[k].lower(), *upper = solvers_[k].upper();
#pragma omp simd
        for (Index i = 0; i < size_; ++i) {
            lower[i] = row[i] - own * scale[i];
            upper[i] = row[i] + own * scale[i];
        }
        std::copy_n(state_.dual_[column], rows_.stride(), row);
        return solvers_[k].update(state_.dual_, column, state_.variance(column), state_.regressions_[column], effort,
                                  row);
    }

    // Sets the entries that the column shares with the earlier ones, unless it has to wait.
    bool reconcile(Index k, int column, const std::vector<int>& earlier, double goal, const Effort& effort) {
        if (uses_marked(column)) return false;
        const Regression<float>& regression = state_.regressions_[column];
        double error = 0;
        for (const int i : earlier) {
            const float *other = rows_[place_[i]], lower = solvers_[k].lower()[i], upper = solvers_[k].upper()[i];
            float fitted = 0;
            for (Index l = 0; l < length(regression.variables); ++l) {
                fitted += regression.coefficients[l] * other[regression.variables[l]];
            }
            error += std::pow(fitted - clipped(fitted, lower, upper), 2);
            const float moved = other[column] + static_cast<float>(effort.relaxation) * (fitted - other[column]);
            rows_[k][i] = clipped(moved, lower, upper);
        }
        if (error > goal) return false;
        for (const int i : earlier) rows_[place_[i]][column] = rows_[k][i];
        return true;
    }

    static float clipped(float value, float lower, float upper) { return std::min(std::max(value, lower), upper); }

    void store(const std::vector<int>& columns) {
        std::vector<const float*> rows;
        rows.reserve(columns.size());
        for (const int j : columns) rows.push_back(rows_[place_[j]]);
        threads_.for_ranges(size_, 100, [&](Index begin, Index end) {
            for (Index i = begin; i < end; ++i) {
                float* row = state_.dual_[i];
                if (place_[i] >= 0) std::copy_n(rows_[place_[i]], size_, row);
                for (Index k = 0; k < length(columns); ++k) row[columns[k]] = rows[k][i];
            }
        });
        for (const int j : columns) place_[j] = -1;
    }

    Threads& threads_;
    TableSolver& state_;
    TableCertificate& certificate_;
    const Index size_ = state_.table_.size();
    const std::vector<float> scale_{state_.table_.scale().begin(), state_.table_.scale().end()};
    const Dense<float> rows_{Table::kRows, size_};
    std::vector<int> place_ = std::vector<int>(size_, -1);  // In the panel, of the columns that are marked.
    std::vector<ColumnSolver<float>> solvers_;
};

double TableSolver::variance(Index i) const {
    return table_.covariance(i, i) + penalty_.on_diagonal * table_.scale()[i] * table_.scale()[i];
}

// As Start::dual does: the last dual moved towards cov, or else cov shrunk towards its diagonal.
void TableSolver::start(Threads& threads, Penalty penalty) {
    const Index size = table_.size();
    const double* scale = table_.scale().data();
    const auto ratio = static_cast<float>(penalty.rho / std::exchange(penalty_, penalty).rho);
    if (dual_.rows() == 0) {
        dual_ = Dense<float>(size, size);
        regressions_.assign(size, {});
        std::vector<double> largest(size);
        table_.for_rows(threads, [&](Index i, const float* cov) {
            std::fill(std::copy_n(cov, size, dual_[i]), dual_[i] + dual_.stride(), 0.0F);
            double most = 0;
#pragma omp simd reduction(max : most)
            for (Index j = 0; j < i; ++j) most = std::max(most, std::abs(cov[j]) / scale[j]);
            largest[i] = most / scale[i];
            regressions_[i].residual = variance(i);
        });
        const auto kept =
            static_cast<float>(std::max(1 - penalty.rho / *std::max_element(largest.begin(), largest.end()), 0.0));
        threads.for_ranges(size, static_cast<double>(size), [&](Index begin, Index end) {
            std::for_each(dual_[begin], dual_[end], [kept](float& value) { value *= kept; });
        });
    } else if (ratio < 1) {
        table_.for_rows(threads, [&](Index i, const float* cov) {
            for (Index j = 0; j < size; ++j) dual_[i][j] = cov[j] + ratio * (dual_[i][j] - cov[j]);
        });
    }
    for (Index i = 0; i < size; ++i) dual_[i][i] = static_cast<float>(variance(i));
}

double TableSolver::log_determinant_of(Threads& threads, const Sparse& precision, double most_bytes) {
    const auto held = static_cast<double>(dual_.rows() * dual_.stride() * Index{sizeof(float)});
    try {
        return Factor(threads, precision, false, most_bytes - held).logdet();
    } catch (const std::bad_alloc&) {
        if (held == 0) throw;
    }
    dual_ = {};  // The next solve starts cold.
    return Factor(threads, precision, false, most_bytes).logdet();
}

TableAnswer TableSolver::solve(Threads& threads, const TableSettings& settings, Progress& progress) {
    const Index size = table_.size();
    const std::vector<double>& scale = table_.scale();
    start(threads, settings.penalty);
    TableCertificate certificate(threads, table_, penalty_, settings.tol, settings.is_single);
    Sweeps sweeps(threads, *this, certificate);
    const double budget = settings.may_be_dense ? dense_cycles(size) : kInfinity;
    const Swept swept = converge(sweeps, certificate, size, kSingleEpsilon, budget, progress);
    const bool has_failed = swept == Swept::kIndefinite || swept == Swept::kTooCostly;
    if (has_failed || settings.is_last) dual_ = {};

    TableAnswer answer{certificate.precision(), kNaN, certificate.gap()};
    double logdet = has_failed ? kNaN : 0;
    if (!has_failed && !settings.is_trial) logdet = log_determinant_of(threads, answer.precision, settings.most_bytes);
    if (std::isnan(logdet)) {
        answer = {};
        logdet = 0;
        for (Index i = 0; i < size; ++i) {
            answer.precision.add(i, 1 / variance(i));
            answer.precision.end_row();
            logdet -= std::log(variance(i));
        }
    }
    answer.objective = logdet;
    for (Index i = 0; i < size; ++i) {
        double own = 2 * std::log(scale[i]);
        for (Index at = answer.precision.starts[i]; at < answer.precision.starts[i + 1]; ++at) {
            const Index j = answer.precision.columns[at];
            double& x = answer.precision.values[at];
            own -= x * table_.covariance(i, j);
            x *= scale[i] * scale[j];
            own -= std::abs(x) * (i == j ? penalty_.on_diagonal : penalty_.rho);
        }
        answer.objective += own;
    }
    return answer;
}

}  // namespace gsics
