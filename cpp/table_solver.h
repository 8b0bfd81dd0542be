// The sweeps for a block of variables that is given by its table. They hold the dual in float32, and no other dense
// matrix.
#pragma once

#include "column.h"
#include "progress.h"
#include "table.h"

namespace gsics {

struct TableSettings {
    Penalty penalty;
    double tol = 0;
    bool is_single = false;     // Whether the precision is to be rounded to float32.
    bool may_be_dense = false;  // Whether to give up where dense steps would be quicker.
    bool is_trial = false;      // A trial is not factorised, and so proves nothing.
    bool is_last = true;        // Then the dual makes room for the factorisation.
    double most_bytes = kInfinity;
};

struct TableAnswer {
    Sparse precision;  // In the caller's units. It is diagonal, with an infinite gap, if the sweeps failed.
    double objective = kNaN, gap = kInfinity;
};

// Each solve starts from the one before.
class TableSolver {
  public:
    TableSolver(Block<const double> variables, double added) : table_(variables, added) {}

    TableAnswer solve(Threads& threads, const TableSettings& settings, Progress& progress);

  private:
    class Sweeps;

    double variance(Index i) const;
    void start(Threads& threads, Penalty penalty);
    double log_determinant_of(Threads& threads, const Sparse& precision, double most_bytes);

    Table table_;
    Penalty penalty_;
    Dense<float> dual_;
    std::vector<Regression<float>> regressions_;
};

}  // namespace gsics
