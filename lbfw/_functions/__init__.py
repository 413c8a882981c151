"""The convex functions of a problem, minimise f(A x) + g(x) + Σ h(D x), one to a file.

`loss` says what an f must give, and `regulariser` what a g or an h must. Vectors are real, with
complex entries interleaved.
"""
