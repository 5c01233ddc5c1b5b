"""The CUDA and C++ sources, shipped as package data."""
