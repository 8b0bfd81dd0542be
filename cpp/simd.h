// Vectors of the width that this compilation targets. Only kernels.cpp and its parts include this, and all is local to
// that compilation.
#pragma once

#include "kernels.h"

namespace gsics {
namespace {

#if defined(__AVX512F__)
constexpr Index kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr Index kVectorBytes = 32;
#else
constexpr Index kVectorBytes = 16;  // SSE2, or NEON on ARM.
#endif

template <class Real>
struct VectorOf {
    typedef Real Type __attribute__((vector_size(kVectorBytes)));  // NOLINT(modernize-use-using): GCC needs typedef.
};
template <class Real>
using Vector = typename VectorOf<Real>::Type;

template <class Real>
constexpr Index kLanes = kVectorBytes / Index{sizeof(Real)};

template <class Real>
Vector<Real> load(const Real* from) {
    Vector<Real> vector;
    __builtin_memcpy(&vector, from, sizeof vector);
    return vector;
}

template <class Real>
void store(Real* to, Vector<Real> vector) {
    __builtin_memcpy(to, &vector, sizeof vector);
}

// For numbers and vectors alike. NaN becomes the lower limit.
template <class Value>
Value clip(Value value, Value lower, Value upper) {
    value = value > lower ? value : lower;
    return value < upper ? value : upper;
}

// The sum of the lanes, by halves.
template <class Real, Index Bytes = kVectorBytes>
Real sum(const void* vector) {
    if constexpr (Bytes == sizeof(Real)) {
        Real value;
        __builtin_memcpy(&value, vector, sizeof value);
        return value;
    } else {
        typedef Real Half __attribute__((vector_size(Bytes / 2)));  // NOLINT(modernize-use-using)
        Half halves[2];
        __builtin_memcpy(halves, vector, Bytes);
        const Half both = halves[0] + halves[1];
        return sum<Real, Bytes / 2>(&both);
    }
}

// out (+)= sum of weights[k] * row_of(k), for `Count` vectors from `at`, which stay in registers.
template <Index Count, class Real, class RowOf>
void combine_vectors(RowOf row_of, const Real* weights, Index begin, Index end, Index at, Real* out) {
    Vector<Real> sums[Count];
#pragma GCC unroll 8
    for (Index v = 0; v < Count; ++v) sums[v] = begin == 0 ? Vector<Real>{} : load(out + at + v * kLanes<Real>);
    for (Index k = begin; k < end; ++k) {
        const Real* row = row_of(k) + at;
#pragma GCC unroll 8
        for (Index v = 0; v < Count; ++v) sums[v] += weights[k] * load(row + v * kLanes<Real>);
    }
#pragma GCC unroll 8
    for (Index v = 0; v < Count; ++v) store(out + at + v * kLanes<Real>, sums[v]);
}

// The same for whole rows. It adds to `out` unless `begin` is zero.
template <class Real, class RowOf>
void combine_rows(RowOf row_of, const Real* weights, Index begin, Index end, Index width, Real* out) {
    constexpr Index lanes = kLanes<Real>;
    Index at = 0;
    for (; at + 8 * lanes <= width; at += 8 * lanes) combine_vectors<8>(row_of, weights, begin, end, at, out);
    for (; at + 4 * lanes <= width; at += 4 * lanes) combine_vectors<4>(row_of, weights, begin, end, at, out);
    for (; at + 2 * lanes <= width; at += 2 * lanes) combine_vectors<2>(row_of, weights, begin, end, at, out);
    if (at < width) combine_vectors<1>(row_of, weights, begin, end, at, out);
}

}  // namespace
}  // namespace gsics
