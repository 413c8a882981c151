"""The experiments of Osher, Mao, Dong and Yin's paper, one to a module.

Each module has a `TITLE`, its `CASES`, the number of `TRIALS` of each, a `trial(case, rng)`, and
a `report(results, folder)` that saves its figures and returns its tables. `results` maps a case
to the list of what its trials returned.
"""
