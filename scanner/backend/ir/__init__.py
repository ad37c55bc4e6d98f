"""A kernel as one cell's program: straight code on single numbers, and loops.

XLA makes a loop over cells for each result of each step, and passes values between those loops
through memory. In this form a whole time loop is one piece of code, whose values stay in registers.
"""
