"""What the package asks of its host: Numba, the kernel cache, threads, executors and a terminal."""
