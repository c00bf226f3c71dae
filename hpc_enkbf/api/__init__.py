"""The filter from Python: over a whole record, online, from a job file, or one analysis alone.

`comm` is an mpi4py communicator. Without one, the filter runs in this process and starts no MPI.
With one, every call is collective: all ranks pass the same arguments and get the same estimates.
"""
