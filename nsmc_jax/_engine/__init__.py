"""The loop around an estimator: blocks of samples, their summary, its error, and when to stop.

It knows nothing of bodies, rays or any one method. `interface.py` says what it asks of a problem
and of a method, and `run.py` is the loop.
"""
