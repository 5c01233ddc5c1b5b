"""A stand-in for the CUDA driver, under real CuPy and real NVRTC: the PTX is translated to C++ and run on the host.

Threads run one after another, so this checks the kernels' logic and the launch path, and says nothing about speed
or about races.
"""
