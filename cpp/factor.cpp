#include "factor.h"

#include <cmath>
#include <cstdint>
#include <numeric>

#include "dense.h"

namespace gsics {
namespace {

// Once each variable is linked to more than this share of the others, dense products are quicker.
constexpr double kDenseShare = 0.2;
constexpr Index kPanel = 64;

// The adjacency matrix, one bit for each entry.
class Graph {
  public:
    explicit Graph(const Sparse& matrix) : words_((matrix.size() + 63) / 64), bits_(matrix.size() * words_) {
        for (Index i = 0; i < matrix.size(); ++i) {
            for (const auto [j, x] : matrix[i]) bits_[i * words_ + j / 64] |= std::uint64_t{1} << (j % 64);
        }
    }

    // Removes the node, joins its neighbours, and lists them.
    void eliminate(Index node, std::vector<int>& degrees, std::vector<int>& neighbours) {
        const std::uint64_t* own = &bits_[node * words_];
        for (Index word = 0; word < words_; ++word) {
            for (std::uint64_t rest = own[word]; rest != 0; rest &= rest - 1) {
                const Index other = word * 64 + __builtin_ctzll(rest);
                if (other == node) continue;
                neighbours.push_back(static_cast<int>(other));
                degrees[other] += absorb(&bits_[other * words_], own) - 1;
                bits_[other * words_ + node / 64] &= ~(std::uint64_t{1} << (node % 64));
            }
        }
    }

  private:
    int absorb(std::uint64_t* row, const std::uint64_t* other) const {
        int added = 0;
        for (Index word = 0; word < words_; ++word) {
            const std::uint64_t fresh = other[word] & ~row[word];
            if (fresh != 0) added += __builtin_popcountll(fresh);
            row[word] |= fresh;
        }
        return added;
    }

    Index words_;
    std::vector<std::uint64_t> bits_;
};

}  // namespace

void Factor::choose_order(const Sparse& matrix) {
    const Index size = matrix.size();
    constexpr int kGone = std::numeric_limits<int>::max();
    std::vector<int> degrees(size);
    for (Index i = 0; i < size; ++i) degrees[i] = static_cast<int>(matrix.count(i));
    Graph graph(matrix);
    Index next = 0;
    for (; next < size; ++next) {
        if (next % 64 == 63) threads_.check_interrupt();
        int least = kGone;
#pragma omp simd reduction(min : least)
        for (Index i = 0; i < size; ++i) least = degrees[i] < least ? degrees[i] : least;
        if (least > kDenseShare * static_cast<double>(size - next)) break;
        const Index node = std::find(degrees.begin(), degrees.end(), least) - degrees.begin();
        graph.eliminate(node, degrees, multipliers_.columns);
        multipliers_.end_row();
        degrees[node] = kGone;
        place_[node] = static_cast<int>(next);
    }
    for (Index i = 0; i < size; ++i) {
        if (degrees[i] != kGone) place_[i] = static_cast<int>(next++);
    }
    std::vector<int>& columns = multipliers_.columns;
    for (int& column : columns) column = place_[column];
    for (Index k = 0; k < multipliers_.size(); ++k) {
        std::sort(columns.begin() + multipliers_.starts[k], columns.begin() + multipliers_.starts[k + 1]);
    }
    multipliers_.values.resize(columns.size());
}

Factor::Factor(Threads& threads, const Sparse& matrix, bool wants_inverse, double most_bytes)
    : threads_(threads), place_(matrix.size()) {
    choose_order(matrix);
    const Index size = matrix.size(), sparse = multipliers_.size(), offset = wants_inverse ? 0 : sparse;
    if (8 * std::pow(size - offset, 2) + 24 * static_cast<double>(multipliers_.values.size()) > most_bytes)
        throw std::bad_alloc();
    work_ = Dense<double>(size - offset, size - offset);
    std::vector<int> order(size);
    for (int i = 0; i < size; ++i) order[place_[i]] = i;
    // For each variable, the eliminations that reach it. The values are places among the multipliers.
    std::iota(multipliers_.values.begin(), multipliers_.values.end(), 0.0);
    const Sparse updates = multipliers_.transposed(size);
    std::vector<double> pivots(sparse);
    const int* columns = multipliers_.columns.data();
    double* values = multipliers_.values.data();

    // Adds to `row`, from the diagonal on, that row of the matrix after the sparse eliminations before it.
    const auto reduce = [&](Index i, double* row, Index first) {
        for (const auto [j, x] : matrix[order[i]]) {
            if (place_[j] >= i) row[place_[j] - first] = x;
        }
        for (const auto [k, where] : updates[i]) {
            const auto begin = static_cast<Index>(where), end = multipliers_.starts[k + 1];
            const double entry = pivots[k] * values[begin];
            for (Index at = begin; at < end; ++at) row[columns[at] - first] -= entry * values[at];
        }
    };
    std::vector<double> row(size);
    for (Index k = 0; k < sparse; ++k) {
        threads.check_interrupt();
        reduce(k, row.data(), 0);
        pivots[k] = row[k];
        logdet_ += pivots[k] > 0 ? std::log(pivots[k]) : kNaN;
        for (Index at = multipliers_.starts[k]; at < multipliers_.starts[k + 1]; ++at) {
            values[at] = -std::exchange(row[columns[at]], 0.0) / pivots[k];
        }
    }
    const double cycles = static_cast<double>(16 * size + length(multipliers_.values)) / 16;
    threads.for_ranges(size - offset, cycles, [&](Index begin, Index end) {
        std::fill(work_[begin], work_[end], 0.0);
        for (Index i = begin + offset; i < end + offset; ++i) {
            if (i < sparse) {
                work_[i][i] = pivots[i];
            } else {
                reduce(i, work_[i - offset], offset);
            }
        }
    });
    const Block<double> rest = work_.block(sparse - offset, sparse - offset, size - sparse, size - sparse);
    logdet_ += wants_inverse ? invert(threads, rest) : log_determinant(threads, rest);
    if (!std::isfinite(logdet_)) logdet_ = kNaN;
}

// Each variable's covariance with the later ones is its regression on them times their covariances.
void Factor::invert_rows(Index begin, Index end) {
    const Index size = work_.rows();
    const auto width_from = [&](Index first, Index last) { return padded<double>(last) - first; };
    // The last panel of sparse rows need not end on a whole vector, so its own part is wider.
    const Index beyond = std::min(round_up(end, padded<double>(1)), size);
    const double cycles = static_cast<double>(multipliers_.starts[end] - multipliers_.starts[begin]) / 2 + 2 * kPanel;
    threads_.for_ranges(size - beyond, cycles, [&](Index first, Index last) {
        for (Index k = end - 1; k >= begin; --k) {
            combine(work_, beyond + first, multipliers_, k, width_from(first, last), work_[k] + beyond + first);
        }
        transpose(work_.block(begin, beyond + first, end - begin, last - first), work_[beyond + first] + begin,
                  work_.stride());
    });
    for (Index k = end - 1; k >= begin; --k) {
        double variance = 1 / work_[k][k];
        combine(work_, begin, multipliers_, k, width_from(begin, beyond), work_[k] + begin);
        for (Index j = k + 1; j < beyond; ++j) work_[j][k] = work_[k][j];
        for (const auto [j, weight] : multipliers_[k]) variance += weight * work_[k][j];
        work_[k][k] = variance;
    }
}

void Factor::write_inverse(const std::vector<double>& scale, View output) {
    const Index size = work_.rows(), sparse = multipliers_.size();
    for (Index begin = round_up(sparse, kPanel) - kPanel; begin >= 0; begin -= kPanel) {
        invert_rows(begin, std::min(begin + kPanel, sparse));
    }
    std::vector<double> units(size);
    for (Index i = 0; i < size; ++i) units[i] = 1 / scale[i];
    threads_.for_ranges(size, 2.0 * static_cast<double>(size), [&](Index begin, Index end) {
        std::vector<double> row(size);
        for (Index i = begin; i < end; ++i) {
            const double* permuted = work_[place_[i]];
            for (Index j = 0; j < size; ++j) row[j] = permuted[place_[j]] * (units[i] * units[j]);
            output.write(i, row.data());
        }
    });
}

}  // namespace gsics
