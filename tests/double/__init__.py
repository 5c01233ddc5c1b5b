"""A stand-in for the CUDA driver, under real CuPy and real NVRTC: the PTX is translated to C++ and run on the host.

Warps run one after another, and so do their lanes between two meetings. That checks the kernels' logic and the launch
path, and shows a missing `sync` within a warp. It says nothing about speed, or about races between warps.
"""
