"""How a cell's program runs.

A measure writes each stage of its work once, as a JAX function of a block of cells. An `Engine`
runs such kernels on a `Device`, where the cells' records stay from start to verdict:

    llvm     a CPU, with a block's cells as the lanes of a few vectors
    opencl   a GPU, with a thread for each cell
    xla      any device of JAX's, for what the other two cannot do

The first two print the same intermediate form, which `ir` translates from the traced kernel.
`choosing` finds the devices, and `pool` shares the work among them.
"""
