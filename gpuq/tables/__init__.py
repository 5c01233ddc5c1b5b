"""Laws compiled into piecewise polynomials, so that one kernel serves every law."""
