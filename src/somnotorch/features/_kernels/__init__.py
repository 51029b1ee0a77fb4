"""The numba, SIMD and Triton code behind the features."""
