"""The methods, one to a file or folder. `protocol` says how they are called and how they answer.

They share `iteration`, `lbfgs`, `dual_ascent` and `working_set`.
"""
