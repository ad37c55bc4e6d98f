"""A kernel as one cell's program: code on single numbers, with loops, arrays and subroutines.

XLA makes a loop over cells for each result of each step, and passes values between those loops
through memory. In this form a whole time loop is one piece of code, whose values stay in registers.

    form.py          the statements, and the builder that writes them
    translation.py   from a jaxpr, with loops.py, subroutines.py and liveness.py
    arithmetic.py    the rules for single numbers,
    unrolled.py      for small arrays, whose entries are single numbers,
    looped.py        and for large ones, which deferred.py computes in loops
    passes.py        tidying the result, and placing.py, which lays out its memory
"""
