// Storage: dense matrices that the solver owns, sparse ones, and views of the caller's.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdlib>
#include <limits>
#include <memory>
#include <utility>
#include <vector>

#include "kernels.h"

namespace gsics {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
constexpr double kSingleEpsilon = std::numeric_limits<float>::epsilon();

constexpr Index round_up(Index count, Index multiple) { return (count + multiple - 1) / multiple * multiple; }

// The length of a row that the kernels can take in whole vectors.
template <class Real>
constexpr Index padded(Index count) {
    return round_up(count, kWidestVector / Index{sizeof(Real)});
}

template <class Container>
Index length(const Container& container) {
    return static_cast<Index>(container.size());
}

// Aligned to the widest vector. Throws std::bad_alloc.
void* allocate(Index bytes);

// Row-major, and not initialised. Each row fills an odd number of cache lines, which spreads a column over the cache.
template <class Real>
class Dense {
  public:
    Dense() = default;
    Dense(Index rows, Index columns)
        : rows_(rows),
          columns_(columns),
          stride_((padded<Real>(columns) / padded<Real>(1) | 1) * padded<Real>(1)),
          data_(static_cast<Real*>(allocate(rows * stride_ * Index{sizeof(Real)}))) {}

    Index rows() const { return rows_; }
    Index columns() const { return columns_; }
    Index stride() const { return stride_; }
    Real* operator[](Index row) const { return data_.get() + row * stride_; }
    Block<Real> block(Index row, Index column, Index rows, Index columns) const {
        return {(*this)[row] + column, rows, columns, stride_};
    }
    Block<Real> whole() const { return block(0, 0, rows_, columns_); }
    void fill(Real value) const { std::fill_n(data_.get(), rows_ * stride_, value); }

  private:
    struct Free {
        void operator()(Real* data) const { std::free(data); }
    };
    Index rows_ = 0, columns_ = 0, stride_ = 0;
    std::unique_ptr<Real, Free> data_;
};

// out = from.T
template <class Real, class Out>
void transpose(Block<Real> from, Out* out, Index out_stride) {
    constexpr Index kTile = 16;
    for (Index begin = 0; begin < from.rows; begin += kTile) {
        const Index count = std::min(kTile, from.rows - begin);
        for (Index j = 0; j < from.columns; ++j) {
            const Real* column = from.data + begin * from.stride + j;
            Out* row = out + j * out_stride + begin;
            if (count == kTile) {
                for (Index i = 0; i < kTile; ++i) row[i] = column[i * from.stride];
            } else {
                for (Index i = 0; i < count; ++i) row[i] = column[i * from.stride];
            }
        }
    }
}

// Compressed rows, each in ascending order of its columns.
struct Sparse {
    std::vector<Index> starts{0};
    std::vector<int> columns;
    std::vector<double> values;

    // A row, as a range of pairs of a column and a value.
    struct Row {
        const int *column, *last;
        const double* value;

        Row begin() const { return *this; }
        const int* end() const { return last; }
        bool operator!=(const int* other) const { return column != other; }
        void operator++() { ++column, ++value; }
        std::pair<Index, double> operator*() const { return {*column, *value}; }
    };

    static Sparse empty(Index size) { return {std::vector<Index>(size + 1), {}, {}}; }
    static Sparse reserved(Index rows, Index entries) {
        Sparse result;
        result.starts.reserve(rows + 1);
        result.columns.reserve(entries);
        result.values.reserve(entries);
        return result;
    }
    Row operator[](Index row) const {
        return {columns.data() + starts[row], columns.data() + starts[row + 1], values.data() + starts[row]};
    }
    double at(Index row, Index column) const;
    Index size() const { return length(starts) - 1; }
    Index count(Index row) const { return starts[row + 1] - starts[row]; }
    void add(Index column, double value) {
        columns.push_back(static_cast<int>(column));
        values.push_back(value);
    }
    void end_row() { starts.push_back(length(columns)); }
    Sparse transposed(Index width) const;
};

// The symmetric matrix with this upper triangle, diagonal included.
Sparse from_upper(const Sparse& upper);

// One of the caller's square matrices, in float32 or float64, or its rows and columns at `subset`.
struct View {
    void* data = nullptr;
    bool is_single = false;
    Index size = 0;
    Index stride = 0;
    const int* subset = nullptr;

    explicit operator bool() const { return data != nullptr; }
    View restricted(const std::vector<int>& variables) const {
        return {data, is_single, length(variables), stride, variables.data()};
    }
    // In a stack of matrices.
    View member(Index index) const {
        const Index bytes = index * size * stride * (is_single ? 4 : 8);
        return {data != nullptr ? static_cast<char*>(data) + bytes : nullptr, is_single, size, stride};
    }
    double rounded(double value) const { return is_single ? static_cast<float>(value) : value; }

    double at(Index row, Index column) const {
        const Index place = subset != nullptr ? subset[row] * stride + subset[column] : row * stride + column;
        return is_single ? static_cast<const float*>(data)[place] : static_cast<const double*>(data)[place];
    }
    // Part of a row: in place if it is stored as contiguous doubles, and otherwise copied to `scratch`.
    const double* read(Index row, Index begin, Index count, double* scratch) const;
    const double* read(Index row, double* scratch) const { return read(row, 0, size, scratch); }
    // Copies columns of a whole matrix to the rows of `out`.
    void read_columns(Index begin, Index count, const Dense<double>& out) const;
    void write(Index row, Index begin, Index count, const double* values) const;
    void write(Index row, const double* values) const { write(row, 0, size, values); }
    void fill(double value) const;
};

}  // namespace gsics
