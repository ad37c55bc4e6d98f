"""The intermediate form as OpenCL C: a thread takes one cell through a stage's whole time loop."""
