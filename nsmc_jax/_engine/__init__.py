"""The loop around an estimator: blocks, their summary, its error, and when to stop.

It knows nothing of bodies or rays. `interface.py` says what it asks of a problem and a method, and
`run.py` is the loop.
"""
