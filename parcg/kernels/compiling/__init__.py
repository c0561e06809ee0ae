"""How kernels are compiled and cached, and SIMD types for them."""
