"""Bodies: the sets that users describe, and where a line lies inside them.

A public class is a `Body` (`base.py`), which checks and holds the user's arguments. For computing,
it is turned into a `Shape` (`shape.py`), which is all that the rest of the library sees. Most files
hold one kind of body and its shape. `implicit.py` has what is common to shapes whose boundary must
be searched for, and `csg/` has the set operations.
"""
