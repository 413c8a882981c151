"""Guesses at what things cost, in nanoseconds on one core.

The schedule goes by these and never by a clock, so that a run repeats exactly. They only choose
between ways to the same answer, so a factor of two in any of them matters little.
"""

# --- Python ---

#: To call a product.
CALL = 2e3
#: To call an operator that is written in Python.
PYTHON_OPERATOR = 2e4
#: To start a first-order method.
FIRST_ORDER_START = 3e5
#: To start PDHG, and to balance and to judge it until it has a proof.
PDHG_START = 1.2e7
#: To start the active set; also the least that any problem takes by the general methods.
START = 2e5
#: To set up a sparse Newton system.
SPARSE_START = 7e5
#: To read an operator's entries from one comb, products aside.
COMB = 1e5
#: Of a step of the method of multipliers.
MULTIPLIERS_STEP = 3e5
#: Of a step of the interior-point method.
INTERIOR_STEP = 2e5
#: More in that, if it has cones.
INTERIOR_CONES = 5e5

# --- Compiled code, whatever the size ---

#: To reach a part of a composite operator.
PART = 10.0
#: A step of a first-order method.
STEP = 500.0

# --- For each byte ---

#: Of a dense matrix in a product, which runs at the speed of memory.
DENSE_BYTE = 1 / 30
#: Of the data of an operator that gives no cost.
OPERATOR_BYTE = 0.1
#: Of a matrix on a cluster.
REMOTE_BYTE = 1.0

# --- For each number ---

#: To read it from the cache.
READ = 1 / 8
#: The same in single precision.
SINGLE_READ = 1 / 16
#: Of a sparse matrix, in a product; and more for each of its columns.
SPARSE_READ = 1.0
SPARSE_COLUMN = 6.0
#: To stream it from one vector to another, or to pick it.
STREAM = 0.2
#: In each stage of a fast transform.
BUTTERFLY = 0.3
#: In one array expression of NumPy's.
PASS = 1.0
#: To copy it from a stored column into a working set,
COPY = 2.0
#: or into a new array.
FETCH = 4.0
#: To allocate it and to scale it.
NEW_ENTRY = 5.0
#: Of x, in a search for groups that want to enter a working set.
SCAN = 5.0
#: Of a working set, in a step of OWL-QN.
OWLQN_ENTRY = 8.0
#: Of x, in a proximal step on AᴴA.
PROXIMAL_ENTRY = 3.0
#: Of a matrix, in a step of the interior-point method.
INTERIOR_ENTRY = 10.0
#: Of x and of K x, in the same.
INTERIOR_ROW = 80.0
#: Of a band, or of a sparse factor, to factorise it and to solve with it a few times.
BAND_ENTRY = 4.0
SPARSE_ENTRY = 15.0
#: Of a sparse matrix, to find the order of elimination.
SPARSE_ORDERING = 250.0
#: Of p, in a sweep of total variation.
VARIATION_SWEEP = 0.8
#: Of a face, in a step of proximal Newton's descent.
FACE_ENTRY = 8.0
#: Of a square, to solve with its two triangles.
TRIANGLE_ENTRY = 0.25
#: Of a column of AᴴA, in a move of coordinate descent.
DESCENT_MOVE = 0.1

# --- For each multiplication ---

#: In inner products of single precision.
SINGLE_MULTIPLY = 0.015
#: In a product of large matrices.
BLAS_MULTIPLY = 1 / 30
#: In a factorisation.
FACTOR_MULTIPLY = 0.05
#: In the interior-point method, whose matrices are weighted first.
INTERIOR_MULTIPLY = 0.08
#: In the factorisation of a band, and of any sparse matrix.
BAND_MULTIPLY = 0.15
SPARSE_MULTIPLY = 0.7
