"""Several like servers, first come first served."""
